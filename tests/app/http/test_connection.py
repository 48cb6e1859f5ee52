"""Requests as raw bytes: offers to upgrade, bodies that end early, and too many connections."""

import asyncio
import http.client
import json
import socket
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import uvicorn
from starlette.requests import Request
from starlette.responses import Response
from uvicorn.server import ServerState

from app.http.protocol import bodies
from app.http.protocol.connection import HttpConnection
from app.http.state import STATE
from app.settings import Settings
from indexer.errors import InvalidInput
from tests.servers import Server, limited

H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
WEBSOCKET = {"Connection": "upgrade", "Upgrade": "websocket"}


def answer_of(connection):
    with connection.getresponse() as response:
        return response.status, json.load(response)


@pytest.mark.parametrize("offer", [H2C, WEBSOCKET])
@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_to_upgrade_is_declined_and_the_body_is_read(server, offer, chunked):
    def call(method, path, body):
        connection.request(method, path, iter([body]) if chunked else body, offer)
        return answer_of(connection)

    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    path = "".join(f"{u} {u + 1}\n" for u in range(20_000)).encode()  # spans several reads
    _, created = call("PUT", "/v1/graphs/offered?forests=1", path)
    assert created["edges"] == 20_000
    kept = connection.sock
    _, updated = call("POST", "/v1/graphs/offered/edges", b'{"insert": [[0, 7]]}')
    assert updated["inserted"] == 1
    assert call("GET", "/healthz", b"") == (200, {"status": "ok"})
    assert connection.sock is kept
    connection.close()


def test_pipelined_requests_that_offer_an_upgrade_are_answered_in_order(server):
    server.create("piped", [(0, 1)])
    request = (
        "POST /v1/graphs/piped/edges HTTP/1.1\r\nUpgrade: h2c\r\nConnection: upgrade{}\r\n"
        'Content-Length: 17\r\n\r\n{{"add": [[0, {}]]}}'
    )
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as client:
        client.sendall((request.format("", 2) + request.format(", close", 3)).encode())
        answers = client.makefile("rb").read()
    assert answers.index(b'"version":1,') < answers.index(b'"version":2,')
    assert server.get("/v1/graphs/piped/nodes")["nodes"] == [0, 1, 2, 3]


@pytest.mark.parametrize("offer", ["", "Connection: upgrade\r\nUpgrade: h2c\r\n"])
@pytest.mark.parametrize(
    ("start", "body"),
    [("PUT /v1/graphs/cut", "5 6\n"), ("POST /v1/graphs/cut/edges", '{"delete_nodes": [0]}')],
)
def test_a_body_that_is_cut_short_changes_nothing(server, offer, start, body):
    def logged():
        return sum(line.get("request_id") == "cut" for line in server.events("request"))

    version = server.create("cut", [(0, 1)])["version"]
    before = logged()
    head = f"{start} HTTP/1.1\r\nX-Request-Id: cut\r\n{offer}Content-Length: {len(body) + 1}"
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(f"{head}\r\n\r\n{body}".encode())
    server.until(lambda: logged() > before, seconds=20)
    listed = server.get("/v1/graphs/cut/nodes")
    assert (listed["nodes"], listed["version"]) == ([0, 1], version)


def test_a_client_that_expects_100_continue_gets_it_before_it_sends_the_body(server):
    head = "PUT /v1/graphs/asked HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 4\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as client:
        client.sendall(f"{head}Upgrade: h2c\r\nConnection: upgrade, close\r\n\r\n".encode())
        assert client.recv(100).startswith(b"HTTP/1.1 100 ")
        client.sendall(b"0 1\n")
        assert b'"edges":1,' in client.makefile("rb").read()


def test_a_short_body_is_refused_even_if_the_parser_calls_it_complete():
    async def receive():
        return {"type": "http.request", "body": b"{}", "more_body": False}

    state = SimpleNamespace(settings=Settings(data="d"))
    scope = {"type": "http", STATE: state, "headers": [(b"content-length", b"9")]}
    request = Request(scope, receive)
    with pytest.raises(InvalidInput, match="2 of its 9 bytes"):
        asyncio.run(bodies.read(request))


def test_a_connection_is_closed_when_idle_but_not_during_a_request():
    async def scenario():
        started, may_answer = asyncio.Event(), asyncio.Event()

        async def app(scope, receive, send):
            started.set()
            await may_answer.wait()
            await Response(status_code=204)(scope, receive, send)

        ours, theirs = socket.socketpair()
        config = uvicorn.Config(app, log_config=None, ws="none")
        connection = HttpConnection(config, ServerState(), lambda: None)
        await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, theirs)
        reader, writer = await asyncio.open_connection(sock=ours)
        connection.close_if_idle(70)
        writer.write(b"GET / HTTP/1.1\r\n\r\n")
        await started.wait()
        connection.close_if_idle(1000)
        may_answer.set()
        assert b" 204 " in await reader.readuntil(b"\r\n\r\n")
        connection.close_if_idle(70)
        assert not connection.transport.is_closing()
        connection.close_if_idle(10)
        assert await reader.read() == b""
        writer.close()

    asyncio.run(asyncio.wait_for(scenario(), 20))


@pytest.mark.parametrize("workers", [1, 2])
def test_connections_use_the_hard_limit_and_past_it_are_told_why(tmp_path, workers):
    command = limited("-Sn 64", "-Hn 160")
    with Server(tmp_path, "--workers", workers, command=command) as server:
        server.get("/healthz")
        with ExitStack() as held:
            clients = [
                http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
                for _ in range(160 * workers)
            ]
            for client in clients:
                held.callback(client.close)
                client.request("GET", "/v1/graphs")
            answers = [answer_of(client) for client in clients]
            refused = [body["error"] for status, body in answers if status != 200]
            assert len(answers) - len(refused) > 64 * workers
            assert {error["code"] for error in refused} == {"busy"}
            assert "ulimit -n" in refused[0]["message"]
            server.until(lambda: "refused connections" in server.log, seconds=20)
            assert server.create("g", [(0, 1)])["edges"] == 1  # files still have descriptors

        def admitted():
            return server.http.get("/healthz", headers={"connection": "close"}).is_success

        assert admitted()
        server.until(admitted, seconds=20)
