import resource

import pytest

from tests.durability.model import eventually
from tests.durability.traffic import Writer, assert_answers_like
from tests.servers import Server


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_refuses_writes_serves_reads_and_recovers(data, model):
    def limit_files(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Server(data) as server:
        writer = Writer(server, model)
        assert writer.send()
        limit_files(40_000)
        eventually(lambda: not writer.send())
        limit_files(500)  # room for a job's record, but not for a snapshot
        for refusal in (
            server.http.post("/v1/graphs/g/edges", json={"insert": [[0, 77]]}),
            server.http.put("/v1/graphs/g", content="1 2\n"),
        ):
            assert (refusal.status_code, refusal.json()["error"]["code"]) == (507, "disk_full")
        job = f"/v1/jobs/{server.post('g', 'rebuild', forests=9)['id']}"
        assert "the disk is full" in eventually(lambda: server.get(job).get("error"))
        assert server.get("/v1/graphs/g")["forests"] == 4
        assert_answers_like(server, model, writer.version)
        assert not list((data / "staging").iterdir())

        limit_files(resource.RLIM_INFINITY)
        assert writer.send()
        server.kill()
        server.start()
        writer.check_recovery()
