"""Behind a real nginx that has no more than `proxy_pass`, and on a Unix socket."""

import re
import socket
import stat
import subprocess
from urllib.parse import urljoin

import httpx
import pytest

from tests.programs import program
from tests.servers import Server, refusal

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
    access_log off;
    client_body_temp_path t1; proxy_temp_path t2; fastcgi_temp_path t3;
    uwsgi_temp_path t4; scgi_temp_path t5;
    server {{
        listen 127.0.0.1:{port};
        location / {{ proxy_pass {url}; }}
        location /tools/ppr/ {{ proxy_pass {url}/; }}
        location /named/ {{ proxy_pass {url}/; proxy_set_header Host $host; }}
        location /new/ {{  # with the defaults of nginx 1.29.7
            proxy_pass {url}/; proxy_set_header Host $host;
            proxy_http_version 1.1; proxy_set_header Connection "";
        }}
    }}
}}
"""
PREFIXES = ["/", "/tools/ppr/", "/named/", "/new/"]
JSON = {"content-type": "application/json"}


@pytest.fixture(scope="module")
def behind(tmp_path_factory):
    """The server, and a client that calls nginx by the name `ppr.example`."""
    nginx = program("nginx")
    folder = tmp_path_factory.mktemp("nginx")
    with Server(folder / "data", "--allowed-hosts", "ppr.example,exact.example:8443") as server:
        server.create("g", [(0, 1), (1, 0)])
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        (folder / "nginx.conf").write_text(NGINX.format(port=port, url=server.url))
        proxy = subprocess.Popen([nginx, "-e", "stderr", "-p", folder, "-c", "nginx.conf"])
        try:
            server.until((folder / "nginx.pid").exists, seconds=20)
            base, host = f"http://127.0.0.1:{port}", {"host": f"ppr.example:{port}"}
            with httpx.Client(base_url=base, headers=host, trust_env=False) as client:
                yield server, client
        finally:
            proxy.terminate()
            proxy.wait()


@pytest.mark.parametrize("prefix", PREFIXES)
def test_its_own_page_may_call_it_and_no_other(behind, prefix):
    def call(origin, **headers):
        headers = {"origin": origin, **headers}
        return behind[1].post(f"{prefix}v1/graphs/g/edges", content="{}", headers=headers)

    for own in ("http://ppr.example", "http://PPR.example:8080", "https://exact.example:8443"):
        assert call(own, **JSON).status_code == 200
    assert call("http://ppr.example").status_code == 200
    for other in (
        "http://other.example",
        "http://ppr.example.other.example",
        "http://exact.example:9000",
        "http://127.0.0.1:1",
        "null",
    ):
        assert "--allowed-hosts" in refusal(call(other, **JSON), 403, "forbidden")
    # What a page on another port of that name could send without a preflight, or over HTTPS.
    refusal(call("http://ppr.example:9000", **{"content-type": "text/plain"}), 403, "forbidden")
    refusal(call("https://ppr.example", **{"sec-fetch-site": "same-site"}), 403, "forbidden")
    preflight = behind[1].options(f"{prefix}v1/graphs/g/edges")
    assert "access-control-allow-origin" not in preflight.headers


def test_without_a_proxy_another_port_of_an_allowed_name_is_another_site(behind):
    headers = {"host": "ppr.example:8000", "origin": "http://ppr.example:9000"}
    refusal(behind[0].http.post("/v1/graphs/g/edges", json={}, headers=headers), 403, "forbidden")


@pytest.mark.parametrize("prefix", PREFIXES)
def test_links_stay_under_the_prefix(behind, prefix):
    server, client = behind
    for page in (prefix, f"{prefix}docs"):
        links = re.findall(r"""(?:src="|href="|url: ')([^"'#]+)""", client.get(page).text)
        assert len(links) >= 4
        for link in (urljoin(page, link) for link in links):
            assert link.startswith(prefix)
            assert client.get(link).is_success
    document = f"{prefix}openapi.json"
    assert urljoin(document, client.get(document).json()["servers"][0]["url"]) == prefix

    started = client.post(rebuild := f"{prefix}v1/graphs/g/rebuild")
    job = urljoin(rebuild, started.headers["location"])
    assert job == f"{prefix}v1/jobs/{started.json()['id']}"
    server.until(lambda: client.get(job).json()["state"] == "done", seconds=30)


def test_a_unix_socket_with_a_root_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "socket"
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(str(path))
    with Server(path.with_name("data"), "--socket", path, "--root-path", "/ppr/") as server:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        server.create("g", [(0, 1)])
        for prefix in ("", "/ppr"):  # a proxy may strip it, or not
            assert server.http.post(f"{prefix}/v1/graphs/g/pagerank").is_success
            assert server.http.get(f"{prefix}/docs/static/swagger-ui.css").is_success
        started = server.http.post("/v1/graphs/g/rebuild")
        assert started.headers["location"] == f"/ppr/v1/jobs/{started.json()['id']}"
    assert not path.exists()
