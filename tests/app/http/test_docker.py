"""The Docker files: read statically, and their commands run directly, with no Docker engine."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import pytest
import yaml

from app.settings import Settings
from tests.redis_server import RedisServer
from tests.servers import COMMAND, ROOT, Server, environment, refusal

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
REPLICAS = SERVICES["replica-1"], SERVICES["replica-2"]
_LINES = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").rpartition("FROM ")[2].split("\n")
IMAGE = dict(line.split(" ", 1) for line in _LINES[1:] if line[:1].isupper())
IMAGE_ENV = dict(pair.split("=", 1) for pair in IMAGE["ENV"].split())


def test_the_image_holds_the_project_and_runs_it_without_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = [
        *project["tool"]["hatch"]["build"]["targets"]["sdist"]["only-include"],
        "pyproject.toml",
    ]
    ignored = (ROOT / ".dockerignore").read_text().split()
    assert {f"!{name}" for name in [*needed, project["project"]["readme"]]} <= set(ignored)
    assert json.loads(IMAGE["ENTRYPOINT"])[0] in project["project"]["scripts"]
    assert int(IMAGE["USER"]) > 0
    assert f"--uid {IMAGE['USER']}" in IMAGE["RUN"]
    owned = IMAGE["RUN"].partition("install -d -o stackppr")[2].split()
    for folder in (IMAGE_ENV["STACKPPR_DATA"], IMAGE_ENV["STACKPPR_KERNEL_CACHE"]):
        assert folder in owned
        assert folder in json.loads(IMAGE["VOLUME"])


def test_the_compose_file_is_consistent():
    known = {f"STACKPPR_{name.upper()}" for name in [*Settings.model_fields, "kernel_cache"]}
    for service in SERVICES.values():
        assert {*service.get("environment", {}), *IMAGE_ENV} <= {*known, "PATH"}
        assert service.get("depends_on", {}).keys() <= SERVICES.keys()
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in COMPOSE["volumes"] or (ROOT / source).is_file()
    for replica in REPLICAS:
        assert replica["ports"][0].endswith(f":{IMAGE_ENV['STACKPPR_PORT']}")
        assert int(replica["stop_grace_period"][:-1]) > Settings(data="d").drain_timeout
    assert "ports" not in SERVICES["redis"]


def test_down_and_logs_need_no_token_but_a_replica_does():
    """Compose fills in variables for every command, so a required one would stop them all."""
    assert not re.search(r"\$\{\w+:?\?", (ROOT / "docker-compose.yml").read_text())
    with pytest.raises(ValueError, match="set STACKPPR_ADMIN_TOKEN"):
        Settings(data="d", host=IMAGE_ENV["STACKPPR_HOST"])


def run_index(folder):
    """The one-off build, with the container's paths mapped to ours."""
    launcher = folder / "stackppr"
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    launcher.chmod(0o755)
    service = SERVICES["index"]
    source, target, _ = service["volumes"][-1].split(":")
    script = service["command"][0].replace(" /data", f" {folder}/data").replace(target, source)
    env = environment({"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"})
    subprocess.run([*service["entrypoint"], script], cwd=ROOT, env=env, check=True)


def replica(service, folder, redis_url, *options):
    """A replica with the image's and the service's variables, on loopback."""
    given = {"STACKPPR_ADMIN_TOKEN": "compose-token"}
    env = {
        name: re.sub(r"\$\{(\w+):.*\}", lambda match: given.get(match[1], ""), value)
        for name, value in (IMAGE_ENV | service["environment"]).items()
        if name not in ("PATH", "STACKPPR_KERNEL_CACHE")
    }
    env["STACKPPR_REDIS"] = env["STACKPPR_REDIS"].replace("redis://redis:6379/0", redis_url)
    env |= {"STACKPPR_DATA": folder / "data", "STACKPPR_HOST": "127.0.0.1"}
    assert service["command"] == json.loads(IMAGE["CMD"]) == ["serve"]
    return Server(None, *options, env=env, token="compose-token")


def is_healthy(server, port=None):
    _, *arguments = json.loads(IMAGE["HEALTHCHECK"].partition("CMD ")[2])
    env = environment({"STACKPPR_PORT": port or server.port})
    check = subprocess.run([sys.executable, *arguments], env=env, capture_output=True)
    return check.returncode == 0


def test_the_variables_that_kubernetes_and_docker_links_inject_are_not_settings(tmp_path):
    try:
        socket.create_server(("127.0.0.1", 8000)).close()
    except OSError:
        pytest.skip("the default port is in use")
    link = "tcp://127.0.0.1:80"
    injected = {"PORT": link, "PORT_80_TCP": link, "PORT_80_TCP_PORT": 80, "REDIS_PORT": link}
    injected |= {"SERVICE_HOST": "127.0.0.1", "SERVICE_PORT": 80, "NAME": "/web/stackppr"}
    server = Server(tmp_path, env={f"STACKPPR_{name}": value for name, value in injected.items()})
    server.port = None
    with server:
        assert server.port == 8000
        assert is_healthy(server, link)


def test_the_composed_commands_give_two_replicas_that_share_updates_and_answers(tmp_path):
    run_index(tmp_path)
    options = [*SERVICES["redis"]["command"][1:], "--requirepass", "redis-secret"]
    with RedisServer(tmp_path / "redis", options) as redis, ExitStack() as running:
        url = redis.url.replace("//", "//:redis-secret@")
        one = running.enter_context(replica(REPLICAS[0], tmp_path, url))
        two = running.enter_context(replica(REPLICAS[1], tmp_path, url, "--public-reads"))
        assert is_healthy(one)
        nobody = {"authorization": ""}
        refusal(one.http.get("/v1/graphs", headers=nobody), 401, "unauthorized")
        assert two.http.get("/v1/graphs", headers=nobody).is_success
        refusal(two.http.post("/v1/graphs/books/edges", headers=nobody), 401, "unauthorized")

        def ask(server, **fields):
            return server.post("books", "top-k", source="Valjean", k=2, **fields)

        first = ask(one)
        two.until(lambda: "cached" in ask(two), seconds=20)
        assert "cached" not in first
        assert ask(two) | {"elapsed_ms": 0} == first | {"elapsed_ms": 0, "cached": True}
        assert "cached" not in ask(two, alpha=0.3)
        assert "cached" not in ask(two, direction="in")
        assert two.metric("stackppr_result_cache_hits_total") == 2

        version = one.post("books", "edges", insert=[["Valjean", "Reader", 999]])["version"]
        run_index(tmp_path)  # as a second `docker compose up` would
        assert ask(two, min_version=version)["nodes"] == ["Valjean", "Reader"]
        assert one.stop() == two.stop() == 0
        assert not is_healthy(one)
        assert not re.search("warning|redis-secret|compose-token", one.log + two.log)
