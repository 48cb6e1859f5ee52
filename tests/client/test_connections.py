"""The connections that queries and updates keep, against a stand-in for a load balancer."""

import importlib.util
import json
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

import stackppr
from stackppr._connection import _environment_proxy


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.rfile.read(int(self.headers["content-length"]))
        self.server.seen.append((self.connection, self.path, self.headers))
        body = json.dumps({"results": []}).encode()
        self.wfile.write(self.server.interim)
        self.send_response(self.server.status)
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
        running.interim, running.status = b"", 200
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


def test_interim_responses_are_skipped(connect, balancer):
    balancer.interim = b"HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.1 102 Busy\r\n\r\n"
    graph = connect(balancer.url, retries=0).graph("g")
    assert graph.batch([]) == graph.batch([]) == []


def test_headers_need_not_be_ascii(connect, balancer):
    balancer.adds = {"x-request-id": "Zürich".encode().decode("latin-1")}
    balancer.adds["content-type"] = "application/json; région=est"
    graph = connect(balancer.url, retries=0).graph("g")
    assert graph.batch([]) == []
    del balancer.adds["content-type"]
    balancer.status = 502
    with pytest.raises(stackppr.Unavailable) as caught:
        graph.batch([])
    assert caught.value.request_id == "Zürich"


@pytest.fixture
def environment(monkeypatch):
    """Sets variables, in an environment that names no proxy and no certificates."""
    for name in list(os.environ):
        if name.upper().endswith("_PROXY") or name.startswith("SSL_CERT_"):
            monkeypatch.delenv(name)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    "variable",
    [
        "ALL_PROXY=socks5://127.0.0.1:1",
        "ALL_PROXY=socks://127.0.0.1:1",
        "HTTPS_PROXY=http://[bad",
        "NO_PROXY=::1/128,[::1],fe80::/10",
        "SSL_CERT_FILE=/no/such/file",
        "SSLKEYLOGFILE=/no/such/folder/keys",
    ],
)
def test_variables_that_do_not_concern_a_server_are_ignored(
    connect, balancer, environment, variable
):
    environment(*variable.split("="))
    assert connect(balancer.url).graph("g").batch([]) == []
    assert connect(balancer.url, headers={"a": "b"}).graph("g").batch([]) == []


def test_variables_that_do_concern_it_are_named_if_unusable(environment):
    environment("SSL_CERT_FILE", "/no/such/file")
    with pytest.raises(stackppr.InvalidInput, match="SSL_CERT_FILE"):
        stackppr.Client("https://127.0.0.1:1")
    for scheme in ["socks"] if importlib.util.find_spec("socksio") else ["socks", "socks5"]:
        environment("ALL_PROXY", f"{scheme}://127.0.0.1:1")
        with pytest.raises(stackppr.InvalidInput, match=r"ALL_PROXY.*NO_PROXY"):
            stackppr.Client("http://ppr.example")


def test_a_proxy_from_the_environment_is_used(connect, balancer, environment):
    environment("HTTP_PROXY", balancer.url)
    environment("NO_PROXY", "::1/128")
    connect("http://ppr.example", retries=0).graph("g").batch([])
    assert balancer.seen[0][1] == "http://ppr.example/v1/graphs/g/batch"


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        (".example", "ppr.example", "example.test"),
        ("other, PPR.example", "a.ppr.example", "xppr.example"),
        ("ppr.example:8000", "ppr.example:8000", "ppr.example"),
        ("http://ppr.example", "ppr.example", "other.example"),
        ("192.0.2.0/25", "192.0.2.7", "192.0.2.200"),
        ("2001:db8::/64", "[2001:db8::1]", "[2001:db8:1::1]"),
        ("[2001:db8::1]:80", "[2001:db8::1]", "[2001:db8::1]:81"),
        ("", "127.0.0.2", "192.0.2.1"),
    ],
)
def test_no_proxy_takes_domains_ports_and_networks(environment, no_proxy, direct, proxied):
    environment("ALL_PROXY", "127.0.0.1:1")
    environment("NO_PROXY", no_proxy)
    assert _environment_proxy(httpx.URL(f"http://{direct}")) is None
    assert _environment_proxy(httpx.URL(f"http://{proxied}")).url == "http://127.0.0.1:1"
