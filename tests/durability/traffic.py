"""Seeded updates over HTTP, and what a server has to show for them."""

import random

import httpx
import numpy as np

from stackppr_server.app.service import open_graph
from stackppr_server.app.service.checks import check_against_fresh_build
from tests.oracle import ppr_matrix

NODES = 40


def random_changes(rng):
    def edges(*weights):
        count = rng.choice([1, 1, 3, 20])
        return [[rng.randrange(NODES), rng.randrange(NODES), *weights] for _ in range(count)]

    return {"delete": edges(), "insert": edges(rng.choice([1, 1, 0.5, 4]))}


def post(server, changes, key):
    """The update's version, or None if it was not acknowledged."""
    try:
        headers = {"idempotency-key": key}
        response = server.http.post("/v1/graphs/g/edges", json=changes, headers=headers)
    except httpx.TransportError:
        return None
    assert response.status_code in (200, 503, 507), response.text
    return response.json().get("version")


def assert_answers_like(server, model, version):
    nodes = list(model.nodes)
    answer = server.post(
        "g", "single-source", source=nodes[0], tolerance=1e-10, min_version=version
    )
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
        self._changes = random_changes(self._rng)

    def send(self):
        """False if the update was not acknowledged."""
        if (version := post(self.server, self._changes, f"key {self.version}")) is None:
            return False
        assert version == self.version + 1
        self.model.update(**self._changes)
        self.version, self._changes = version, random_changes(self._rng)
        return True

    def check_recovery(self):
        """All that was acknowledged is there; the update in doubt is there whole, or not at all."""
        if self.server.get("/v1/graphs/g")["version"] == self.version + 1:
            assert self.send()
        assert_answers_like(self.server, self.model, self.version)
        assert_stored_like(self.server.data, self.model, self.version)
