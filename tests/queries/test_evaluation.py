"""Evaluation on held-out edges, against dense solves of a matrix with those edges removed."""

import asyncio
import json
import threading
import uuid
from itertools import product

import numpy as np
import pandas as pd
import pytest

import stackppr
from app.service import memory
from app.service.accounts import MemoryAccount
from app.service.kinds.base import NO_LIMITS, Context
from app.service.kinds.evaluate import Evaluate
from indexer.cancel import NEVER, Cancel
from indexer.errors import Cancelled, TooLarge
from queries.engine import Engine
from tests.oracle import index_of, lopsided, ppr_matrix
from tests.servers import refusal
from tests.servers import stackppr as command

USERS, ITEMS, K = 40, 60, 5
DAY = 86_400
GRID = {"alphas": [0.15, 0.9], "degree_powers": [0, 0.6], "k": K, "tolerance": 1e-12}


def exact_metrics(matrix, test_edges, catalogue, alpha, power):
    """Recall, its standard error, NDCG and coverage, from their definitions."""
    train = matrix.copy()
    wanted = {}
    for source, target in test_edges:
        train[source, target] = train[target, source] = 0
        wanted.setdefault(source, set()).add(target)
    in_weight = train.sum(axis=0)
    scores = ppr_matrix(train, alpha) / np.where(in_weight > 0, in_weight, 1) ** power
    recalls, ndcgs, shown = [], [], set()
    for source, targets in wanted.items():
        allowed = [node for node in catalogue if node != source and not train[source, node]]
        reached = [node for node in allowed if scores[source, node] > 1e-14]
        top = sorted(reached, key=lambda node: -scores[source, node])[:K]
        gain = sum(1 / np.log2(rank + 2) for rank, node in enumerate(top) if node in targets)
        recalls.append(len(targets.intersection(top)) / len(targets))
        ndcgs.append(gain / sum(1 / np.log2(rank + 2) for rank in range(min(K, len(targets)))))
        shown.update(top)
    stderr = np.std(recalls, ddof=1) / len(recalls) ** 0.5
    return [np.mean(recalls), stderr, np.mean(ndcgs), len(shown) / len(catalogue)]


def assert_exact(settings, matrix, test_edges, catalogue):
    grid = product(GRID["alphas"], GRID["degree_powers"])
    expected = [[*cell, *exact_metrics(matrix, test_edges, catalogue, *cell)] for cell in grid]
    assert [list(setting.values()) for setting in settings] == pytest.approx(np.array(expected))
    assert max(setting["recall"] for setting in settings) > 0


def evaluate(index, cancel=NEVER, **fields):
    return Evaluate.parse(fields).run(Context(Engine(index), NO_LIMITS, cancel))


@pytest.mark.parametrize(("directed", "direction"), [(False, "out"), (True, "out"), (True, "in")])
def test_held_out_edges_score_as_in_a_dense_solve(directed, direction):
    matrix = lopsided(80, directed, weighted=True, seed=1)
    index = index_of(matrix, directed)
    before = index.edges()
    answer = evaluate(index, **GRID, direction=direction, exclude=[0, 1], holdout=0.3)
    edges = list(zip(answer["test_sources"].tolist(), answer["test_targets"].tolist(), strict=True))
    walked = matrix.T if direction == "in" else matrix
    assert all(walked[edge] and edge[1] > 1 for edge in edges)
    assert_exact(answer["settings"], walked, edges, range(2, 80))
    after = index.edges()
    assert np.array_equal(before.targets, after.targets)
    assert np.array_equal(before.weights, after.weights)


class Shop:
    """A bipartite graph with weights, two types and a half-life, and the events that made it."""

    def __init__(self, client):
        rng = np.random.default_rng(0)
        users = rng.integers(USERS, size=700)
        items = (users % 3 + 3 * (ITEMS // 3 * rng.random(700) ** 1.5).astype(int)) % ITEMS
        self.events = pd.DataFrame({"user": users, "item": items})
        self.events["weight"] = rng.lognormal(size=700)
        self.events["type"] = rng.choice(["view", "buy"], 700)
        self.events["time"] = 1.6e9 + rng.uniform(0, 90 * DAY, 700)
        self.graph = client.create(
            f"shop-{uuid.uuid4().hex[:8]}",
            self.events,
            bipartite=("user", "item"),
            type_column="type",
            time_column="time",
            half_life="30d",
        )
        # An update makes the stored weights differ from those as of the latest event.
        self.events.loc[700] = [0, 1, 2.0, "buy", 1.6e9 + 120 * DAY]
        self.graph.update(add=[(0, 1, 2.0, "buy")], time=1.6e9 + 120 * DAY)
        self.catalogue = sorted(USERS + self.events["item"].unique())

    def matrix(self, **factors):
        matrix = np.zeros((USERS + ITEMS, USERS + ITEMS))
        for user, item, weight, kind, when in self.events.itertuples(index=False):
            age = (self.events["time"].max() - when) / (30 * DAY)
            matrix[user, USERS + item] += factors.get(kind, 0) * weight / 2**age
        return matrix + matrix.T

    @staticmethod
    def numbered(edges):
        return [(int(user[5:]), USERS + int(item[5:])) for user, item in edges]


@pytest.fixture(scope="module")
def shop(server):
    with stackppr.Client(server.url) as client:
        yield Shop(client)


UNSEEN = {"source_label": "user", "among_labels": "item"}


@pytest.mark.parametrize("factors", [{"view": 1, "buy": 1}, {"view": 0.2, "buy": 3}, {"buy": 1}])
def test_weights_types_and_half_life_count_and_the_graph_stays(shop, factors):
    before = shop.graph.subgraph(shop.graph.nodes())
    found = shop.graph.evaluate(**UNSEEN, **GRID, edge_types=factors)
    assert_exact(found, shop.matrix(**factors), shop.numbered(found.test_edges), shop.catalogue)
    best = max(found, key=lambda setting: setting["ndcg"])
    assert found.best == {"alpha": best["alpha"], "degree_power": best["degree_power"]}
    assert (found.catalogue_size, found.warnings) == (len(shop.catalogue), [])
    after = shop.graph.subgraph(shop.graph.nodes())
    assert (after.version, after.to_dict()) == (before.version, before.to_dict())


def test_given_edges_count_whether_or_not_the_graph_has_them(shop):
    rng = np.random.default_rng(1)
    pairs = zip(rng.integers(USERS, size=150), rng.choice(shop.catalogue, 150) - USERS, strict=True)
    edges = [(f"user:{user}", f"item:{item}") for user, item in pairs]
    matrix = shop.matrix(view=1, buy=1)
    assert {bool(matrix[edge]) for edge in shop.numbered(edges)} == {False, True}
    strays = [("user:new", "item:1"), ("user:1", "item:new"), ("user:1", "user:2")]
    table = pd.DataFrame(strays + edges)
    with pytest.warns(stackppr.StackpprWarning, match="test_edges: skipped"):
        found = shop.graph.evaluate(
            test_edges=table, among_labels="item", ignore_unknown=True, **GRID
        )
    assert sorted(found.test_edges) == sorted(set(edges))
    assert_exact(found, matrix, shop.numbered(edges), shop.catalogue)
    unknown, filtered = found.warnings
    assert "2 unknown nodes" in unknown and "'user:2'" in filtered
    assert shop.graph.evaluate(test_edges=edges, sample=7, alpha=0.5).source_count == 7


def test_the_sample_follows_the_seed_and_each_source_gives_up_its_share(shop):
    asked = UNSEEN | {"alpha": 0.5, "degree_power": 0, "sample": 12, "holdout": 0.25}
    one, same, other = (shop.graph.evaluate(**asked, seed=seed) for seed in (1, 1, 2))
    assert (one.test_edges, one.settings) == (same.test_edges, same.settings)
    assert one.test_edges != other.test_edges
    assert (len(one), one.source_count) == (1, 12)
    for user in set(one.test_sources):
        items = shop.graph.neighbors(user).to_dict()
        assert one.test_sources.count(user) == round(len(items) / 4)


def test_default_estimates_are_close_to_exact_and_earn_no_warning(shop):
    found = shop.graph.evaluate(**UNSEEN)
    exact = shop.graph.evaluate(**UNSEEN, tolerance=1e-10)
    assert found.to_numpy() == pytest.approx(exact.to_numpy(), abs=0.02)
    assert pd.DataFrame(found).equals(found.to_pandas())
    assert len(found) == 20 and not found.warnings and "degree_power" in repr(found)
    for setting in found:
        asked = {"alpha": setting["alpha"], "degree_power": setting["degree_power"]}
        assert shop.graph.top_k("user:1", **asked).warnings == []


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"holdout": 1}, "holdout"),
        ({"sample": 0}, "sample"),
        ({"alphas": []}, "alphas"),
        ({"degree_powers": [1.5]}, "degree_powers.0"),
        ({"alpha": 0.5, "alphas": [0.3]}, "alphas takes the place of alpha"),
        ({"degree_power": 0, "degree_powers": [0.3]}, "degree_powers takes the place"),
        ({"among_labels": ["itme"]}, "no node has the label 'itme'"),
        ({"source_label": "usr"}, "no node has the label 'usr'"),
        ({"source_label": "user", "among_labels": ["user"]}, "nothing to hold out"),
        ({"edge_types": ["veiw"]}, "no edge has the type 'veiw'"),
        ({"test_edges": []}, "at least one"),
        ({"test_edges": [["user:1", "item:1", 3]]}, "edge 0 is"),
        ({"test_edges": [["user:1", 1.5]]}, "a node id is"),
        ({"test_edges": [["user:1", "user:1"]]}, "no edge is left"),
        ({"test_edges": [["user:1", "item:1"]], "holdout": 0.1}, "the place of holdout"),
    ],
)
def test_bad_input_is_named(server, shop, fields, named):
    response = server.http.post(f"/v1/graphs/{shop.graph.name}/evaluate", json=fields)
    assert named in refusal(response, 422, "invalid_input")


def test_the_client_names_a_bad_test_edge(shop):
    with pytest.raises(stackppr.InvalidInput, match=r"test_edges\[1\] is 'ab'"):
        shop.graph.evaluate(test_edges=[("user:1", "item:1"), "ab"])
    with pytest.raises(stackppr.UnknownNode, match=r"test_edges: .*'item:new'"):
        shop.graph.evaluate(test_edges=[("user:1", "item:new")])


def test_the_async_client_and_a_batch_answer_alike(server, shop):
    async def ask():
        async with stackppr.AsyncClient(server.url) as client:
            return await client.graph(shop.graph.name).evaluate(**UNSEEN, **GRID)

    (batched,) = shop.graph.batch([{"kind": "evaluate", **UNSEEN, **GRID}])
    assert asyncio.run(ask()).settings == batched.settings


def test_the_command_answers_as_the_server_does(server, shop, tmp_path):
    where = "evaluate", shop.graph.name, "--data", server.data, "--among-label", "item"
    served = shop.graph.evaluate(**UNSEEN, alphas=[0.3, 0.7], seed=4)
    flags = "--source-label", "user", "--alpha", 0.3, "--alpha", 0.7, "--seed", 4, "--json"
    assert json.loads(command(*where, *flags).stdout)["settings"] == served.settings

    rows = "".join(f"{user[5:]},{item[5:]},4.5,1700000000\n" for user, item in served.test_edges)
    (later := tmp_path / "later.csv").write_text("user,item,rating,timestamp\n" + rows)
    printed = command(*where, "--test-edges", later, "--alpha", 0.3, "--degree-power", 0).stdout
    _, row, best = printed.splitlines()
    assert [*map(float, row.split())] == pytest.approx(served.to_numpy()[0], abs=1e-4)
    assert best.endswith("--alpha 0.3 --degree-power 0")


def test_a_long_evaluation_stops_when_cancelled():
    index = index_of(lopsided(2000, False, True, seed=0), False)
    grid = np.linspace(0.01, 1, 64).tolist()
    cancel = Cancel()
    threading.Timer(0.1, cancel.cancel).start()
    with pytest.raises(Cancelled):
        evaluate(index, cancel, alphas=grid, degree_powers=grid)


def test_a_copy_that_does_not_fit_in_memory_is_refused(monkeypatch):
    index = index_of(lopsided(2000, False, True, seed=0), False)
    monkeypatch.setattr(memory, "_budget", memory._Budget())
    account = MemoryAccount(index.graph.nbytes // 2, "the test", lambda _: 0, rows=1)
    memory.limit(account)
    with pytest.raises(TooLarge, match="copy of the graph needs about"):
        evaluate(index, sample=10)
    assert not any(account.reserved)
