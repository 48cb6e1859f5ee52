import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx

from tests.durability import kill_at_random
from tests.durability.crashing import STEPS
from tests.durability.forked import ForkedServer
from tests.durability.model import DAY, eventually, ring
from tests.durability.traffic import (
    Writer,
    assert_answers_like,
    assert_stored_like,
    post,
    random_changes,
)


def test_a_kill_at_any_step_loses_nothing(tmp_path, data, model):
    trigger = tmp_path / "step"
    trigger.touch()
    command, env = [sys.executable, "-m", "tests.durability.crashing"], {"CRASH_FILE": trigger}
    with ForkedServer(data, "--checkpoint-updates", 8, command=command, env=env) as server:
        writer = Writer(server, model)
        for step in STEPS:
            assert writer.send()
            if step.startswith("rebuild"):
                eventually(
                    lambda: writer.version - server.get("/v1/graphs/g")["snapshot_version"] < 8
                )
            trigger.write_text(step)
            if step.startswith("rebuild"):
                with suppress(httpx.TransportError):
                    server.post("g", "rebuild", forests=6)
            else:
                eventually(lambda: not writer.send())
            assert server.process.wait(60) == -signal.SIGKILL, step
            trigger.write_text("")
            server.start()
            assert server.get("/v1/graphs/g")["forests"] == (6 if step == "rebuild saved" else 4)
            writer.check_recovery()
        jobs = [server.get(f"/v1/jobs/{path.stem}") for path in (data / "jobs").glob("*.json")]
        assert [job["state"] for job in jobs] == ["failed"] * 2
    assert len(list(data.rglob("*.zarr"))) == 1


def test_a_kill_of_a_worker_or_the_server_at_a_random_moment_loses_nothing(data):
    kill_at_random.run(data, kills=2, workers=2)


def test_two_replicas_survive_kills_of_either_and_of_redis(data, redis):
    model = ring(half_life=DAY)
    model.install(data)
    options = "--redis", redis.url, "--checkpoint-updates", 40
    acknowledged, going = {}, True

    def keep_writing(seed):
        rng = random.Random(seed)
        for number in count():
            changes, key = random_changes(rng, timed=True), f"{seed} {number}"
            version = eventually(lambda c=changes, k=key: post(rng.choice(replicas), c, k))
            assert acknowledged.setdefault(version, changes) is changes
            if not going:
                return
            time.sleep(0.01)

    def let_some_through():
        enough = len(acknowledged) + 30
        eventually(lambda: len(acknowledged) > enough)

    with (
        ForkedServer(data, *options) as one,
        ForkedServer(data, *options) as two,
        ThreadPoolExecutor() as pool,
    ):
        replicas = one, two
        writers = [pool.submit(keep_writing, seed) for seed in range(3)]
        try:
            let_some_through()
            one.kill()
            let_some_through()
            one.start()
            let_some_through()
            redis.kill()
            for replica in replicas:
                refusal = replica.http.post("/v1/graphs/g/edges", json={"insert": [[1, 2]]})
                assert (refusal.status_code, refusal.json()["error"]["code"]) == (
                    503,
                    "unavailable",
                )
                assert replica.post("g", "top-k", source=0)["version"] > 0
            redis.start()
            let_some_through()
        finally:
            going = False
        for writer in writers:
            writer.result()

        last = len(acknowledged)
        for version in range(1, last + 1):
            model.update(**acknowledged[version])
        query = {"source": 0, "method": "stackindex", "min_version": last}
        # The second replica is asked in other words, so that it cannot use the first one's answer.
        answers = one.scores("g", **query), two.scores("g", **query, alpha=0.15)
        assert answers[0] == answers[1]
        assert_answers_like(one, model, last, min_version=last)
        one.kill()
        two.kill()
        assert_stored_like(data, model, last)
