"""Lost answers, busy servers, tokens, time-outs, jobs and reading one's own writes."""

import json
import socket

import pytest

import stackppr
from stackppr import _session
from tests.redis_server import RedisServer
from tests.servers import Server

BUSY = 503, json.dumps({"error": {"code": "busy", "message": "the queue is full"}})
GATEWAY = 502, "<html>Bad Gateway</html>"


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(_session, "_FIRST_PAUSE", 0.001)


@pytest.fixture
def graph(connect, proxy, name):
    graph = connect(proxy.url).create(name, [("a", "b")])
    proxy.seen.clear()
    return graph


def test_an_update_whose_answer_is_lost_applies_once(graph, proxy):
    proxy.faults = ["lose", GATEWAY, "lose"]
    done = graph.update(insert=[("b", "c")])
    assert (done.version, done.inserted, done.replayed) == (1, 1, True)
    assert graph.update(insert=[("b", "c")]).version == 2


def test_a_failed_update_can_be_sent_again_with_its_key(graph, proxy):
    proxy.faults = ["lose"] * 5
    with pytest.raises(stackppr.ConnectionFailed, match="no answer from") as caught:
        graph.update(insert=[("b", "c")])
    done = graph.update(insert=[("b", "c")], idempotency_key=caught.value.idempotency_key)
    assert (done.version, done.replayed) == (1, True)
    with pytest.raises(stackppr.InvalidInput) as reused:
        graph.update(insert=[("b", "d")], idempotency_key=caught.value.idempotency_key)
    assert reused.value.code == "idempotency_key_reused"
    with pytest.raises(stackppr.InvalidInput, match="printable"):
        graph.update(idempotency_key="a\r\nb: c")


def test_reads_are_retried_so_many_times_and_mistakes_never(graph, proxy):
    proxy.faults = [BUSY, "lose", GATEWAY, (429, "")]
    assert graph.top_k("a").nodes == ["a", "b"]
    proxy.faults = [BUSY] * 6
    with pytest.raises(stackppr.Unavailable, match="the queue is full"):
        graph.top_k("a")
    assert proxy.faults == [BUSY]
    proxy.faults, proxy.seen = [], []
    with pytest.raises(stackppr.UnknownNode, match="'z'") as caught:
        graph.top_k("z")
    (seen,) = proxy.seen
    assert caught.value.request_id == seen.answer.headers["x-request-id"]


def test_replacing_a_graph_is_retried_only_if_it_had_no_effect(connect, proxy, name, tmp_path):
    client = connect(proxy.url)
    (path := tmp_path / "edges.txt").write_text("1 2\n2 3\n")
    proxy.faults = [BUSY]
    assert client.create(name, path).info().edges == 2
    proxy.faults = ["lose"]
    with pytest.raises(stackppr.ConnectionFailed):
        client.create(name, path)
    assert client.graph(name).info().version == 1


def test_time_outs(graph, connect, proxy):
    proxy.faults = ["stall"]
    with pytest.raises(stackppr.Timeout, match="client's timeout"):
        graph.top_k("a", timeout=0.05)
    graph.update()  # the first update of a graph is the slow one
    proxy.faults = ["stall"]
    hasty = connect(proxy.url, timeout=0.3, retries=20).graph(graph.name)
    assert hasty.update(insert=[("b", "c")]).version == 2 == graph.info().version


def test_no_server_or_another_kind(connect, proxy):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"127.0.0.1:{unused.getsockname()[1]}"
        client = connect(f"http://user:secret@{url}")
        assert (client.alive(), client.ready()) == (False, False)
        with pytest.raises(ConnectionError, match=f"cannot connect to http://{url}"):
            client.graphs()
    proxy.faults = [(404, "<h1>nginx</h1>"), (200, "<h1>Welcome</h1>")]
    for error in (stackppr.NotFound, stackppr.ServerError):
        with pytest.raises(error, match=r"stackppr server.*<h1>"):
            connect(proxy.url).graphs()
    with pytest.raises(stackppr.InvalidInput, match="looks like"):
        connect("localhost:8000")


@pytest.mark.parametrize("name", ["..", "a/nodes", "", "a?x=1", "a#", "%2e%2e", "é"])
def test_a_name_cannot_reach_another_route(client, name):
    with pytest.raises(stackppr.InvalidInput, match="cannot name a graph"):
        client.create(name)


def test_a_proxy_from_the_environment_is_not_used_for_loopback(server, proxy, monkeypatch):
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    assert stackppr.Client(server.url).ready() and not proxy.seen


def test_the_server_as_a_whole(either, name):
    either.create(name, [(1, 2)])
    assert either.alive() and either.ready() and either.failed_graphs() == {}
    assert either.graphs()[name].edges == 1 and name in either.metrics()


def test_jobs(either, name, capsys):
    graph, seen = either.create(name, [(1, 2)]), []
    job = graph.rebuild(forests=4, wait=False)
    assert either.wait(job, progress=seen.append) == either.job(job.id) == seen[-1]
    assert (seen[-1].state, seen[-1].progress, graph.info().forests) == ("done", 1, 4)
    assert graph.rebuild(progress=True).state == "done"
    assert capsys.readouterr().err.endswith("100% done\n")
    with pytest.raises(stackppr.NotFound, match="no job"):
        either.wait("0123456789abcdef")


@pytest.fixture(scope="module")
def replicas(tmp_path_factory):
    """Two replicas with tokens, which give up soon on a version that does not come."""
    folder = tmp_path_factory.mktemp("replicas")
    with RedisServer(folder / "redis") as redis:
        options = ["--redis", redis.url, "--version-wait", "2", "--max-edges", "5"]
        options += ["--read-token", "reader", "--admin-token", "admin"]
        with Server(folder / "data", *options) as one, Server(folder / "data", *options) as other:
            yield one, other


def test_tokens_and_limits(replicas, connect, name, monkeypatch):
    url = replicas[0].url
    graph = connect(url, token="admin\n").create(name, [(1, 2)])
    with pytest.raises(stackppr.TooLarge, match="max-edges"):
        graph.update(insert=[(1, at) for at in range(6)])
    with pytest.raises(stackppr.Unauthorized):
        connect(url).graphs()
    with pytest.raises(stackppr.InvalidInput, match="a token is"):
        connect(url, token="a\nb")
    monkeypatch.setenv("STACKPPR_URL", url)
    monkeypatch.setenv("STACKPPR_TOKEN", "reader")
    assert connect(None).graph(name).top_k(1).nodes == [1, 2]
    with pytest.raises(stackppr.Forbidden, match="admin token"):
        connect(None).create(name, [(at, at + 1) for at in range(200_000)])
    assert "reader" not in repr(stackppr.Client()) + repr(stackppr.Client().graph(name))


def test_writes_to_one_replica_are_read_from_the_other(replicas, proxy, name):
    client = stackppr.Client(proxy.url, token="admin")

    def at(replica):
        proxy.target = replicas[replica].url
        return client

    at(0).create(name, [("a", "b")])
    assert at(1).graph(name).nodes() == ["a", "b"]
    version = at(0).graph(name).update(insert=[("b", "c")]).version
    assert at(1).graph(name).top_k("b").nodes == ["b", "c"]
    assert json.loads(proxy.seen[-1].body)["min_version"] == version
    at(0).create(name, [("x", "y")])
    assert at(1).graph(name).info().nodes == 2
    at(0).graph(name).drop()
    with pytest.raises(stackppr.UnknownGraph):
        at(1).graph(name).top_k("x")
    stackppr.Client(replicas[0].url, token="admin").create(name, [("p", "q")])
    assert at(1).graph(name).nodes() == ["p", "q"]


def test_a_server_with_other_data_does_not_strand_the_client(replicas, server, proxy, name):
    graph = (client := stackppr.Client(proxy.url, token="admin")).create(name, [(1, 2)])
    graph.update(insert=[(2, 3)])
    stackppr.Client(replicas[0].url, token="admin").create(name, [(7, 8)])
    proxy.target = replicas[0].url
    with pytest.raises(stackppr.Timeout) as caught:
        graph.top_k(7)
    assert "min_version=0" in caught.value.__notes__[0]
    assert graph.nodes(min_version=0) == [7, 8]
    proxy.target = server.url
    graph.update(insert=[(3, 4)])
    graph.update(insert=[(4, 5)])
    proxy.target = replicas[0].url
    assert client.create(name, [(5, 6)]).nodes() == [5, 6]


def test_jobs_that_fail_or_take_too_long(server, proxy, name):
    client = stackppr.Client(proxy.url)
    job = client.create(name, [(1, 2)]).rebuild()
    # The record of a job whose server was killed says that it is still running.
    record = next(server.data.rglob(f"{job.id}.json"))
    orphan = record.with_stem("f" * 16)
    orphan.write_text(json.dumps({"id": orphan.stem, "graph": name, "state": "running"}))
    with pytest.raises(stackppr.JobFailed, match="the server stopped"):
        client.wait(orphan.stem)
    proxy.faults = [(200, json.dumps(job.to_dict() | {"state": "running", "progress": 0.5}))]
    with pytest.raises(stackppr.Timeout, match="is at 50%"):
        client.wait(job, timeout=0)
