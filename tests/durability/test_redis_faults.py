"""A Redis that is full, has failed over, or is set up in a way of its own."""

import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from app.cli.maintenance import recover
from app.service import open_graph
from indexer.errors import InvalidInput
from indexer.updates.changes import Changes
from storage.errors import Unavailable
from storage.redis_link import RedisFull, RedisLink
from tests.durability.model import eventually, leave_log_in_redis, ring, service, write
from tests.programs import program
from tests.redis_server import DURABLE, RedisServer
from tests.servers import Server

BULKY = Changes(delete=[("x" * 4000, "y")] * 25)  # 100 kB of log that change nothing


def test_a_redis_that_the_logs_have_filled_is_emptied_into_snapshots(data, model, redis):
    ring().install(data, "other")
    with service(data, redis_url=redis.url) as replica:
        for _ in range(20):
            replica.graph("other").update(BULKY)
        redis.client.config_set("maxmemory", redis.client.info("memory")["used_memory"] - 500_000)
        assert write(replica.graph("g"), model, 1) == 1  # at the other graph's cost
        assert [replica.graph("g").update(BULKY).version for _ in range(40)][-1] == 41
        assert not replica.failures()
    assert open_graph(data, "other")[1] == 20


def test_a_redis_that_stays_full_is_reported_and_can_be_left(data, model, redis):
    for name in ("gone", "damaged"):
        ring().install(data, name)
    with service(data, redis_url=redis.url) as replica:
        write(replica.graph("damaged"), ring(), 3)
        (stream,) = redis.client.keys("stackppr:*:log")
        redis.client.xdel(stream, "3-0")
        write(replica.graph("g"), model, 2)
        redis.client.config_set("maxmemory", 1)
        recover(data, ["damaged"], accept_loss=True)
        with pytest.raises(RedisFull):
            replica.graph("g").update(Changes(add=[(0, 1)]))
        assert "out of memory" in str(replica.failures()["g"])
        replica.delete("gone")
        ring(3).assert_served_by(replica.create("new", ring(3).edge_list()))
    assert redis.client.keys("stackppr:{*") == []
    redis.kill()
    model.assert_is(open_graph(data, "g")[0])
    assert open_graph(data, "damaged")[0].graph.edges == 14


def test_after_a_failover_every_connection_moves_and_until_then_it_shows(tmp_path, data, model):
    def node(name):
        return RedisServer(tmp_path / name, (*DURABLE, "--unixsocket", "socket"))

    def lead_to(server):
        (tmp_path / "next").symlink_to(server.folder / "socket")
        (tmp_path / "next").replace(tmp_path / "redis")

    with node("old") as old, node("new") as new:
        lead_to(old)
        old.client.config_set("repl-diskless-sync", "no")
        new.client.replicaof("127.0.0.1", old.port)
        with service(data, redis_url=f"unix://{tmp_path}/redis") as replica:
            graph, link = replica.graph("g"), replica.directory.redis
            with ThreadPoolExecutor(6) as pool:  # fills the pool of connections
                list(pool.map(lambda _: link.call("BLPOP", "nothing", 0.1), range(6)))
            write(graph, model, 2)
            eventually(lambda: new.client.keys("*:log"))
            eventually(lambda: new.client.xlen(new.client.keys("*:log")[0]) == 2)
            new.client.replicaof("NO", "ONE")
            old.client.replicaof("127.0.0.1", new.port)
            lead_to(new)
            with ThreadPoolExecutor(6) as pool:
                list(pool.map(lambda _: link.call("BLPOP", "nothing", 0.1), range(6)))
            assert write(graph, model, 20, 200) == 22

            new.client.replicaof("127.0.0.1", old.port)  # and now no node is the primary
            assert "read only replica" in str(eventually(replica.failures)["g"])
            new.client.replicaof("NO", "ONE")
            eventually(lambda: not replica.failures())
            assert model.assert_served_by(graph, write(graph, model, 1, 300)) == 23


def test_a_replica_that_cannot_reach_the_last_version_shows_it(data, model, redis):
    leave_log_in_redis(data, redis, model, 3)
    redis.client.flushall()
    with Server(data, "--redis", redis.url) as server:
        listed = server.get("/v1/graphs")
        assert listed["graphs"][0]["version"] == 0
        assert "lacks updates 1 to 3" in listed["failed"]["g"]["message"]
        assert server.get("/readyz")["status"] == "degraded"
        assert server.http.get("/readyz?strict=true").status_code == 503
        assert server.metric("stackppr_failed_graphs") == 1
        recover(data, accept_loss=True)
        eventually(lambda: server.get("/readyz")["status"] == "ready")


def test_the_cache_works_without_info_and_says_so(data, model, redis, caplog):
    redis.client.execute_command("ACL SETUSER app on >secret ~stackppr:* +@all -@dangerous")
    with service(data, redis_url=redis.url.replace("//", "//app:secret@")) as replica:
        write(replica.graph("g"), model, 1)
        replica.cache.put("question", b"answer")
        assert eventually(lambda: replica.cache.get("question")) == b"answer"
    assert "cannot see maxmemory" in caplog.text


def test_options_in_a_url_work_or_are_named(data, model, redis):
    with service(data, redis_url=f"{redis.url}?ssl=false&decode_responses=True&protocol=3") as one:
        write(one.graph("g"), model, 2)
        model.assert_is(open_graph(data, "g", one.config.redis_url)[0])
    for option in ("ssl=true", "ssl_ca_certs=file", "colour=red"):
        with pytest.raises(InvalidInput, match=f"`{option.partition('=')[0]}`"):
            RedisLink(f"{redis.url}?{option}")


def test_a_certificate_for_another_host_is_refused(tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    request = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    request += ["-subj", "/CN=a.invalid"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    def greet():
        with suppress(ssl.SSLError), listener.accept()[0] as connection:
            context.wrap_socket(connection, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(greet)
        url = f"rediss://127.0.0.1:{listener.getsockname()[1]}?ssl_ca_certs={certificate}"
        with pytest.raises(Unavailable, match="mismatch"):
            RedisLink(url, retries=0).check_writable()
