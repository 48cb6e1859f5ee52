"""The names that users rely on, and what importing them costs."""

import inspect
import os
import pickle
import subprocess
import sys

import pytest

import stackppr
from app.http.protocol.errors import STATUSES
from stackppr._errors import BY_CODE
from tests.servers import ROOT, environment

EXPORTED = """
    AsyncClient AsyncGraph Client Graph local
    Cluster Evaluation Explanation GraphInfo Job Neighbors NodeInfo Pairs Propagation Ranking
    Rankings Subgraph Update
    Conflict ConnectionFailed Forbidden InvalidInput JobFailed NotFound ServerError StackpprError
    StackpprWarning Timeout TooLarge Unauthorized Unavailable UnknownGraph UnknownNode
"""

ROUTES = {
    "GET /healthz": "Client.alive",
    "GET /readyz": "Client.ready",
    "GET /metrics": "Client.metrics",
    "GET /v1/graphs": "Client.graphs",
    "GET /v1/jobs/{id}": "Client.job",
    "PUT /v1/graphs/{graph}": "Client.create",
    "GET /v1/graphs/{graph}": "Graph.info",
    "DELETE /v1/graphs/{graph}": "Graph.drop",
    "POST /v1/graphs/{graph}/edges": "Graph.update",
}


def public(holder):
    return {name for name in dir(holder) if not name.startswith("_")}


def python(*arguments):
    env = environment({"PYTHONPATH": os.pathsep.join([str(ROOT / "client"), str(ROOT)])})
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_exported_names():
    assert public(stackppr) == set(stackppr.__all__) == set(EXPORTED.split())


@pytest.mark.parametrize("name", ["Client", "Graph"])
def test_async_classes_have_the_same_methods(name):
    blocking, awaited = getattr(stackppr, name), getattr(stackppr, f"Async{name}")
    assert public(blocking) - {"close"} == public(awaited) - {"aclose"}
    for method in public(blocking) - {"close", "graph", "url"}:
        one, other = getattr(blocking, method), getattr(awaited, method)
        assert inspect.iscoroutinefunction(other) and not inspect.iscoroutinefunction(one)
        assert inspect.signature(one) == inspect.signature(other)
        assert one.__doc__ and one.__doc__ == other.__doc__
    assert inspect.signature(stackppr.Graph.top_k).return_annotation is stackppr.Ranking


def test_every_route_is_a_method_and_every_field_a_keyword(server):
    for path, operations in server.get("/openapi.json")["paths"].items():
        for verb, operation in operations.items():
            usual = "Graph." + path.rpartition("/")[2].replace("-", "_")
            holder, method = ROUTES.get(f"{verb.upper()} {path}", usual).split(".")
            keywords = inspect.signature(getattr(getattr(stackppr, holder), method)).parameters
            body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            fields = {p["name"] for p in operation.get("parameters", []) if p["in"] == "query"}
            fields |= set(body.get("schema", {}).get("properties", {}))
            assert fields <= set(keywords), path


def test_every_error_code_has_its_exception():
    assert set(BY_CODE) == set(STATUSES)


def test_errors_cross_processes_whole(client):
    with pytest.raises(stackppr.UnknownGraph) as caught:
        client.graph("client-absent").info()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy), copy.status) == (stackppr.UnknownGraph, str(caught.value), 404)


def test_importing_pulls_in_neither_the_server_nor_optional_libraries():
    loaded = python("-c", "import sys, stackppr; print(*sys.modules)").split()
    heavy = {"indexer", "numba", "zarr", "pandas", "scipy", "networkx", "igraph", "pyarrow"}
    assert "httpx" in loaded and not heavy & set(loaded)
