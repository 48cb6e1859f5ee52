"""Rankings that wait in the queue share a block, and each is answered as if it had been alone.

The application runs in this process, so that a test can decide which queries are waiting.
"""

import asyncio
import threading

import httpx
import numpy as np
import pytest

from app.http.application import application
from app.http.processes.shared_state import SharedState
from app.http.state import State
from app.service import memory
from app.settings import Settings
from queries.engine import Engine
from tests.oracle import edge_list, lopsided, ppr
from tests.servers import refusal

NODES = 300


class Queue:
    """A server whose one runner can be held, and whose engine always prefers a block."""

    def __init__(self, state):
        self.state, self.blocks = state, []
        self.matrix = lopsided(NODES, directed=False, weighted=True, seed=3)
        state.service.create("g", edge_list(self.matrix, directed=False))
        transport = httpx.ASGITransport(application(state))
        self.http = httpx.AsyncClient(transport=transport, base_url="http://localhost")
        self.during_block = lambda: None

    def post(self, route="top-k", **fields):
        return asyncio.create_task(self.http.post(f"/v1/graphs/g/{route}", json=fields))

    async def hold(self):
        self.go = threading.Event()
        self.held = self.state.queries.run(self.go.wait, 60)

    async def enqueue(self, **fields):
        before = len(self.state.queries)
        answer = self.post(**fields)
        while len(self.state.queries) == before:
            await asyncio.sleep(0.001)
        return answer

    def assert_exact(self, response, seeds, alpha=0.15, k=10, exclude=()):
        answer, weights = response.json(), np.zeros(NODES)
        weights[list(seeds)] = list(seeds.values())
        exact = ppr(self.matrix, alpha, weights)
        exact[list(exclude)] = 0
        assert len(answer["nodes"]) == k
        assert exact[answer["nodes"]].min() >= 0.9 * np.sort(exact)[-k]
        errors = np.abs(exact[answer["nodes"]] - answer["scores"])
        assert (errors <= 6 * np.array(answer["stderr"]) + 1e-6).all()


@pytest.fixture
def queue(tmp_path, monkeypatch):
    def rank_block(engine, queries):
        queue.blocks.append(len(queries))
        queue.during_block()
        return engine._sweep_together(queries, lambda query: None)

    def block_key(engine, seeds, options, trim):
        return (options.alpha, trim.shared_part()) if options.estimates else None

    monkeypatch.setattr(Engine, "rank_block", rank_block)
    monkeypatch.setattr(Engine, "block_key", block_key)
    monkeypatch.setattr("app.http.state.cores", lambda: 1)
    monkeypatch.setattr("app.http.executors.queries._SLOW_AFTER_LEAST", 600)
    monkeypatch.setattr(memory, "_budget", memory._Budget())
    shared = SharedState(1, 2**40)
    state = State(Settings(data=tmp_path), shared)
    state.unready, shared.started[0] = None, 1
    with state.service:
        queue = Queue(state)
        yield queue


def run(scenario):
    asyncio.run(asyncio.wait_for(scenario(), 120))


def test_waiting_rankings_share_a_block_and_keep_their_own_fields_and_errors(queue):
    dense = {node: 1.0 + node % 3 for node in range(0, NODES, 2)}

    async def scenario():
        queue.assert_exact(await queue.post(source=1), {1: 1})
        assert queue.blocks == []  # it did not wait for company
        await queue.hold()
        first = await queue.enqueue(source=1)
        other_alpha = await queue.enqueue(source=2, alpha=0.5)
        trimmed = await queue.enqueue(source=3, k=3, exclude=[0], exclude_seeds=True)
        unknown = await queue.enqueue(source=10**6)
        invalid = await queue.enqueue(source=4, k=-1)
        other_kind = await queue.enqueue(route="pagerank", k=1)
        weighted = await queue.enqueue(seeds=dense, k=20, relative_stderr=0.001)
        skipping = await queue.enqueue(seeds=[5, 10**6], ignore_unknown=True)
        steered = await queue.enqueue(source=6, within_labels=["none"])
        queue.go.set()

        queue.assert_exact(await first, {1: 1})
        queue.assert_exact(await other_alpha, {2: 1}, alpha=0.5)
        queue.assert_exact(await trimmed, {3: 1}, k=3, exclude=[0, 3])
        queue.assert_exact(await weighted, dense, k=20)
        queue.assert_exact(await skipping, {5: 1})
        assert (await weighted).json()["accuracy"]["relative_stderr"] <= 0.001
        assert "skipped 1 unknown" in (await skipping).json()["warnings"][0]
        assert (await first).json()["warnings"] == []
        refusal(await unknown, 404, "unknown_node")
        refusal(await invalid, 422, "invalid_input")
        assert "outside the projection" in (await steered).text
        assert (await other_kind).status_code == 200
        assert queue.blocks == [4] and len(queue.state.queries) == 0

    run(scenario)


def test_a_block_holds_sixteen_and_sees_every_update_before_its_latest_member(queue):
    async def scenario():
        await queue.hold()
        answers = [await queue.enqueue(source=0)]
        assert (await queue.post("edges", insert=[[0, 299, 1000]])).json()["version"] == 1
        queue.matrix[0, 299] = queue.matrix[299, 0] = 1000
        answers += [await queue.enqueue(source=source) for source in range(1, 20)]
        later = await queue.enqueue(source=0, min_version=2)
        queue.go.set()
        for source, answer in enumerate(answers):
            queue.assert_exact(await answer, {source: 1})
            assert (await answer).json()["version"] == 1
        await queue.post("edges", add=[[1, 2]])
        assert (await later).json()["version"] == 2
        assert queue.blocks == [16, 4]

    run(scenario)


@pytest.mark.parametrize("leaving", [0, 1], ids=["its leader", "another"])
def test_a_block_goes_on_when_one_of_its_queries_is_cancelled(queue, leaving):
    begun, go_on = threading.Event(), threading.Event()
    queue.during_block = lambda: (begun.set(), go_on.wait(60))

    async def scenario():
        await queue.hold()
        answers = {source: await queue.enqueue(source=source) for source in range(3)}
        queue.go.set()
        await asyncio.to_thread(begun.wait, 60)
        answers[leaving].cancel()
        await asyncio.wait([answers.pop(leaving)])  # it ends without waiting for the block
        go_on.set()
        for source, answer in answers.items():
            queue.assert_exact(await answer, {source: 1})
        assert queue.blocks == [3] and len(queue.state.queries) == 0

    run(scenario)


def test_when_a_block_fails_the_others_are_answered_without_its_leader(queue):
    def fail_once():
        queue.during_block = lambda: None
        raise MemoryError

    queue.during_block = fail_once

    async def scenario():
        await queue.hold()
        leader, *others = [await queue.enqueue(source=source) for source in range(3)]
        queue.go.set()
        assert (await leader).status_code == 503
        for source, answer in enumerate(others, 1):
            queue.assert_exact(await answer, {source: 1})

    run(scenario)
