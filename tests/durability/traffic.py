"""Seeded updates over HTTP, and what a server has to show for them."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import numpy as np

from app.service import open_graph
from indexer.verification import check_against_fresh_build
from tests.durability.model import day, edges_of
from tests.oracle import ppr_matrix

NODES = 40


def random_changes(rng, timed=False):
    def edges(*weights):
        count = rng.choice([1, 1, 3, 20])
        return [[rng.randrange(NODES), rng.randrange(NODES), *weights] for _ in range(count)]

    def nodes(most):
        return rng.sample(range(1, NODES), rng.randint(0, most))

    changes = {"delete": edges(), "insert": edges(rng.choice([1, 1, 0.5, 4]))}
    if rng.random() < 0.6:
        changes["add"] = edges(rng.choice([1, 0.25, -0.5]))
    if rng.random() < 0.3:
        labels = {field: {rng.choice("ab"): nodes(4)} for field in ("label", "unlabel")}
        changes |= {"delete_nodes": nodes(2), **labels}
    if rng.random() < 0.4:
        for field in ("delete", "insert", "add"):
            for edge in changes.get(field, ()):
                edge.append(rng.choice(["", "likes", "cites"]))
    if timed:
        changes["time"] = day(rng.randrange(21))
    return changes


def post(server, changes, key, graph="g"):
    """The update's version, or None if it was not acknowledged. Each may reach another worker."""
    try:
        headers = {"idempotency-key": key, "connection": "close"}
        response = server.http.post(f"/v1/graphs/{graph}/edges", json=changes, headers=headers)
    except httpx.TransportError:
        return None
    assert response.status_code in (200, 503, 507), response.text
    return response.json().get("version")


def assert_answers_like(server, model, version, **wait):
    nodes = list(model.nodes)
    answer = server.post("g", "single-source", source=nodes[0], tolerance=1e-10, **wait)
    scores = dict(zip(answer["nodes"], answer["scores"], strict=True))
    error = np.array([scores.get(node, 0) for node in nodes]) - ppr_matrix(model.matrix(), 0.15)[0]
    assert answer["version"] == version and np.abs(error).sum() < 1e-9


def assert_stored_like(data, model, version):
    index, stored = open_graph(data, "g")
    assert stored == version
    model.assert_is(index)
    check_against_fresh_build(index)


class Writer:
    """One client, which retries the update that a crash left unanswered."""

    def __init__(self, server, model, seed=0):
        self.server, self.model, self.version = server, model, 0
        self._rng = random.Random(seed)
        self._changes = random_changes(self._rng, self.model.half_life)

    def send(self):
        """False if the update was not acknowledged."""
        if (version := post(self.server, self._changes, f"key {self.version}")) is None:
            return False
        assert version == self.version + 1
        self.model.update(**self._changes)
        self.version, self._changes = version, random_changes(self._rng, self.model.half_life)
        return True

    def check_recovery(self):
        """All that was acknowledged is there; the update in doubt is there whole, or not at all."""
        if self.server.get("/v1/graphs/g")["version"] == self.version + 1:
            assert self.send()
        assert_answers_like(self.server, self.model, self.version)
        assert_stored_like(self.server.data, self.model, self.version)


class Clicks:
    """Clients that add 1 to one edge of a graph of their own, each click until it is answered."""

    def __init__(self, server, clients=3):
        self._server, self._counts = server, [0] * clients
        self._stopping, self._pool = threading.Event(), ThreadPoolExecutor(clients)

    def __enter__(self):
        self._server.create("clicks", [(0, 1)])
        self._clients = [self._pool.submit(self._click, n) for n in range(len(self._counts))]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for client in self._clients:
            client.result()

    def _click(self, client):
        while not self._stopping.wait(0.01):
            key = f"{client} {self._counts[client]}"
            if version := post(self._server, {"add": [[0, 1]]}, key, "clicks"):
                self._counts[client] += 1
                with suppress(httpx.TransportError):
                    seen = self._server.http.get("/v1/graphs/clicks").json()
                    assert seen.get("version", version) >= version

    def check(self):
        """None is lost, and none counts twice. Gives how many were answered."""
        before = sum(self._counts)
        index, version = open_graph(self._server.data, "clicks")
        assert before <= version <= sum(self._counts) + len(self._counts)
        assert edges_of(index) == [(0, 1, 1 + version)]
        return before
