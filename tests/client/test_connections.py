"""The connections that queries and updates keep, against a stand-in for a load balancer."""

import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import stackppr


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.rfile.read(int(self.headers["content-length"]))
        self.server.seen.append((self.connection, self.path, self.headers))
        body = json.dumps({"results": []}).encode()
        self.send_response(200)
        more = {"content-type": "application/json", "content-length": len(body)}
        for header in (more | self.server.adds).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def balancer():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as running:
        running.seen, running.adds, running.url = [], {}, f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=[0.005], daemon=True).start()
        yield running
        running.shutdown()


def test_a_connection_is_kept_and_one_that_was_closed_costs_no_retry(connect, balancer):
    graph = connect(f"{balancer.url}/ppr/", retries=0, token="t").graph("g")
    graph.batch([])
    graph.batch([])
    (first, path, headers), (second, *_) = balancer.seen
    assert first is second
    assert (path, headers["authorization"]) == ("/ppr/v1/graphs/g/batch", "Bearer t")
    first.shutdown(socket.SHUT_RDWR)
    graph.batch([])
    assert balancer.seen[2][0] is not first


def test_a_balancers_cookie_is_sent_back(balancer):
    balancer.adds = {"set-cookie": "replica=2; Path=/"}
    with stackppr.Client(balancer.url) as client:
        for _ in range(3):
            client.graph("g").batch([])
    assert balancer.seen[2][2]["cookie"] == "replica=2"
