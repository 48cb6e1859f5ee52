"""What projections, a half-life and `explain` cost, each beside the nearest plain alternative.

`python -m benchmarks.steering DATA FB15k-237` tries one case, and leaves the docs alone.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from app.service.kinds import KINDS
from app.service.kinds.base import NO_LIMITS, Context
from benchmarks import graphs, workloads
from benchmarks.measure import (
    at_least,
    at_most,
    computed,
    duration,
    figure,
    section,
    table,
)
from benchmarks.served import (
    CLICK_CONNECTIONS,
    CLICK_RATE,
    GOWALLA,
    UNSEEN_ITEMS,
    ServedGraph,
    trial,
)
from benchmarks.traffic import Clients, Exchange, drive, encode, on_last_core, saturate
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from queries.engine import Engine

FREEBASE = "FB15k-237"
STREAM = "stream"
CASES = (FREEBASE, GOWALLA, STREAM)
ACTIONS = ["view", "like", "buy"]  # Gowalla's three random types
IN_USE = [
    {"edge_types": ["view", "like"]},
    {"edge_types": ["buy"]},
    {"edge_types": {"buy": 4, "*": 1}},
]
STREAM_SECONDS = 20
READERS = 8
ALPHA = 0.15
_SOURCES = 100
_FIRST_QUERIES = 12
_DAY = 86_400
_PROBE_RATE = 50  # requests a second that read back the latest clicks
_PROBED_CLICKS = 20
_TIE = 1e-3  # a score this near the tenth, relatively, is as good


def _typed_edges(data: Path, name: str) -> EdgeList:
    """Return a graph with types. A random tenth of its nodes have the label `private`."""
    rng = np.random.default_rng(0)
    if name == GOWALLA:
        edges = workloads.gowalla(data)
        types = rng.integers(len(ACTIONS), size=len(edges.sources), dtype=np.uint16)
        edges = replace(edges, types=types, type_names=ACTIONS)
    else:
        triples = pd.read_csv(data / "typed" / "fb15k-237.tsv.gz", sep="\t").to_numpy()
        ids, ends = np.unique(triples[:, :2], return_inverse=True)
        types = triples[:, 2].astype(np.uint16)
        names = [str(number) for number in range(types.max() + 1)]
        edges = EdgeList(NodeIds(ids), *ends.reshape(-1, 2).T, None, types=types, type_names=names)
    private = np.flatnonzero(rng.random(len(edges.ids)) < 0.1)
    return replace(edges, labels={**edges.labels, "private": private})


def _steerings(edges: EdgeList) -> dict[str, dict]:
    every_other = edges.type_names[::2]
    steerings = {
        f"{len(every_other)} of {len(edges.type_names)} types": {"edge_types": every_other},
        "those types weighed 3 times": {"edge_types": dict.fromkeys(every_other, 3) | {"*": 1}},
        "a tenth of the nodes avoided": {"avoid_labels": ["private"]},
    }
    if edges.directed:
        steerings["against the arrows"] = {"direction": "in"}
        steerings["both ways"] = {"direction": "both"}
    return steerings


def _filtered(edges: EdgeList, steering: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends and weights of a projection's arcs, as a user of NumPy would find them."""
    tails, heads = edges.sources, edges.targets
    if "edge_types" in steering:
        named = steering["edge_types"]
        named = named if isinstance(named, dict) else dict.fromkeys(named, 1)
        factors = np.array([named.get(name, named.get("*", 0)) for name in edges.type_names], float)
        weights = factors[edges.types]
    elif "avoid_labels" in steering:
        allowed = np.ones(len(edges.ids))
        allowed[edges.labels["private"]] = 0
        weights = allowed[tails] * allowed[heads]
    else:
        weights = np.ones(len(tails))
    if not weights.all():
        kept = np.flatnonzero(weights)
        tails, heads, weights = tails[kept], heads[kept], weights[kept]
    if steering.get("direction") == "both" or not edges.directed:  # Gowalla has no loops
        return np.append(tails, heads), np.append(heads, tails), np.append(weights, weights)
    return (heads, tails, weights) if steering.get("direction") == "in" else (tails, heads, weights)


def _plain_edges(edges: EdgeList, steering: dict) -> EdgeList:
    """Return a projection as a graph with no types, which has weights only if it needs them."""
    tails, heads, weights = _filtered(edges, steering)
    matrix = scipy.sparse.csr_array((weights, (tails, heads)), (len(edges.ids),) * 2)
    directed = edges.directed and steering.get("direction") != "both"
    arcs = (matrix if directed else scipy.sparse.triu(matrix)).tocoo()
    weights = None if (arcs.data == 1).all() else arcs.data
    return EdgeList(edges.ids, arcs.row, arcs.col, weights, directed)


def _iterate(edges: EdgeList, steering: dict, source: int, steps: int, form: str) -> np.ndarray:
    """Filter the edges, and return the scores after some steps of power iteration in SciPy."""
    n = len(edges.ids)
    tails, heads, weights = _filtered(edges, steering)
    arriving = scipy.sparse.coo_array((weights, (heads, tails)), (n, n)).asformat(form)
    onward = (1 - ALPHA) / np.maximum(np.bincount(tails, weights, n), 1e-300)
    scores = np.zeros(n)
    scores[source] = ALPHA
    for _ in range(steps):
        scores = arriving @ (scores * onward)
        scores[source] += ALPHA
    return scores


def _precision(true: np.ndarray, nodes: np.ndarray) -> float:
    k = min(10, np.count_nonzero(true))
    return min(np.count_nonzero(true[nodes] >= np.sort(true)[-k] * (1 - _TIE)), k) / k


def _engine(edges: EdgeList) -> Engine:
    return Engine(Index.build(edges, IndexSettings(forests=1), threads=1))


def _ask(engine: Engine, kind: str, **fields: object) -> dict:
    """Answer a query from its fields, so that reading the steering fields is timed too."""
    return KINDS[kind].parse(fields).run(Context(engine, NO_LIMITS, NEVER))


def _mean_times(engines: list[Engine], calls: list[Callable], sources: list) -> list[float]:
    """Time the calls in turns on each source, after `auto` has learnt and upkeep has ended."""
    for _ in range(2):
        for call in calls:
            for source in sources[: 2 * len(sources) // 3]:
                call(source=source)
        for engine in engines:
            while task := engine.index.background_task():
                task(NEVER)
    totals = np.zeros(len(calls))
    for start in range(0, len(sources), 10):  # in runs, so that each has the processor's caches
        for place, call in enumerate(calls):
            for source in sources[start : start + 10]:
                totals[place] += computed(partial(call, source=source))[0]
    return (totals / len(sources)).tolist()


def _first_query(engine: Engine, edges: EdgeList, steering: dict, sources: list[int]) -> dict:
    """Time first queries, and SciPy with the fewest steps that reach their mean precision."""
    names = edges.ids.names(np.array(sources))
    tails, heads, weights = _filtered(edges, steering)
    n = len(edges.ids)
    strength = np.bincount(tails, weights, n)
    step = scipy.sparse.csr_array(((1 - ALPHA) * weights / strength[tails], (heads, tails)), (n, n))
    start = np.zeros((n, len(sources)))
    start[sources, np.arange(len(sources))] = ALPHA
    scores = start
    best_ten = []  # after each step, for each source
    for _ in range(60):
        scores = start + step @ scores
        best_ten.append(np.argpartition(-scores, 10, axis=0)[:10].T)

    def mean_precision(answers: list[np.ndarray]) -> float:
        return float(np.mean(list(map(_precision, scores.T, answers))))

    def first_query(name: object) -> dict:
        return _ask(engine, "top-k", source=name, **steering)

    answers = []
    for name in names:
        engine.index.projections.clear()
        answers.append(edges.ids.numbers(first_query(name)["nodes"]))
    precision = mean_precision(answers)
    steps = 1 + next(at for at, found in enumerate(best_ten) if mean_precision(found) >= precision)

    def in_scipy(source: int, form: str) -> np.ndarray:
        return np.argpartition(-_iterate(edges, steering, source, steps, form), 10)[:10]

    times = []
    for source, name in zip(sources, names, strict=True):
        engine.index.projections.clear()
        ours = computed(first_query, name)[0]
        times.append([ours, *(computed(in_scipy, source, form)[0] for form in ("coo", "csr"))])
    ours, *theirs = np.mean(times, axis=0).tolist()
    return {"first": ours, "scipy": min(theirs), "steps": steps, "precision": precision}


def _projection(engine: Engine, edges: EdgeList, steering: dict, count: int) -> dict:
    plain_edges = _plain_edges(edges, steering)
    plain = _engine(plain_edges)
    sources = graphs.random_sources(plain_edges, count)
    first = _first_query(engine, edges, steering, sources[:_FIRST_QUERIES])
    calls = [partial(_ask, engine, "top-k", **steering), partial(_ask, plain, "top-k")]
    steered, unsteered = _mean_times([engine, plain], calls, edges.ids.names(np.array(sources)))
    return first | {"steered": steered, "plain": unsteered}


def _half_life(edges: EdgeList, count: int) -> dict:
    """Compare a graph whose events span a year with one that is given their decayed weights."""
    ages = np.random.default_rng(1).uniform(0, 365 * _DAY, len(edges.sources))
    edges = replace(edges, types=None, type_names=[])
    fading = _engine(replace(edges, times=1.7e9 - ages, half_life=30.0 * _DAY))
    plain = _engine(replace(edges, weights=0.5 ** (ages / (30 * _DAY))))
    sources = edges.ids.names(np.array(graphs.random_sources(edges, count)))
    calls = [partial(_ask, engine, "top-k") for engine in (fading, plain)]
    return dict(zip(("fading", "plain"), _mean_times([fading, plain], calls, sources), strict=True))


def _explain(engine: Engine, edges: EdgeList, count: int) -> dict:
    """Compare a user's 20 unseen items with the explanation of a random one of them."""
    rng = np.random.default_rng(2)
    users = edges.ids.names(rng.choice(edges.labels["user"], count, replace=False))
    recommend = partial(_ask, engine, "top-k", **UNSEEN_ITEMS)
    items = {user: rng.choice(recommend(source=user)["nodes"], 1).tolist()[0] for user in users}

    def explain(source: object) -> dict:
        return _ask(
            engine, "explain", source=source, target=items[source], alpha=UNSEEN_ITEMS["alpha"]
        )

    times = _mean_times([engine], [explain, recommend], users)
    return dict(zip(("explain", "top_20"), times, strict=True))


def _one_graph(data: Path, name: str, count: int) -> dict:
    edges = _typed_edges(data, name)
    engine = _engine(edges)
    result = {
        "projections": {
            title: _projection(engine, edges, steering, count)
            for title, steering in _steerings(edges).items()
        },
        "half_life": _half_life(edges, count),
    }
    if name == GOWALLA:
        result["explain"] = _explain(engine, edges, count)
    return result


class _TypedGowalla(ServedGraph):
    """Gowalla behind a server, with a random type for each edge and for each click."""

    def __init__(self, data: Path) -> None:
        super().__init__(data, GOWALLA)
        self.name = "gowalla-typed"
        self.edges = _typed_edges(data, GOWALLA)

    def _input(self, scratch: Path) -> list[object]:
        items = self.edges.targets - len(self.edges.labels["user"])
        actions = np.array(ACTIONS)[self.edges.types]
        columns = {"user": self.edges.sources, "item": items, "action": actions}
        pd.DataFrame(columns).to_csv(path := scratch / "typed.csv", index=False)
        return [path, "--bipartite", "user,item", "--type-column", "action"]

    def adds(self, clicks: np.ndarray, size: int = 1) -> list[bytes]:
        """Return a request for each click. Click i has the type i modulo 3."""
        rows = (
            [self.ids[u], self.ids[v], 1, ACTIONS[number % len(ACTIONS)]]
            for number, (u, v) in enumerate(clicks.tolist())
        )
        return [encode("edges", {"add": [row]}, self.name) for row in rows]


def _probed_nodes(clicks: np.ndarray, number: int) -> np.ndarray:
    """Return the ends of the clicks that fall due just before a probe."""
    last = (number + 1) * CLICK_RATE // _PROBE_RATE
    return np.unique(clicks[max(last - _PROBED_CLICKS, 0) : last])


def _wrong_probes(
    graph: _TypedGowalla, clicks: np.ndarray, writes: list[Exchange], probes: list[Exchange]
) -> int:
    """Count the probes whose edges are not exactly those of the version that they name."""
    edges = graph.edges
    versions = np.full(len(clicks), np.inf)
    for write in writes:
        versions[write.number] = json.loads(write.body)["version"]
    versions = np.append(np.zeros(len(edges.sources)), versions)
    users = np.append(edges.sources, clicks[:, 0])
    items = np.append(edges.targets, clicks[:, 1])
    types = np.append(edges.types, np.arange(len(clicks)) % len(ACTIONS))
    wrong = 0
    for probe in probes:
        answer = json.loads(probe.body)
        probed = np.zeros(len(graph.ids), bool)
        probed[_probed_nodes(clicks, probe.number)] = True
        rows = np.flatnonzero(probed[users])
        rows = rows[probed[items[rows]] & (versions[rows] <= answer["version"])]
        among = replace(edges, sources=users[rows], targets=items[rows], types=types[rows])
        expected: dict[frozenset, float] = {}
        for u, v, weight in zip(*_filtered(among, IN_USE[probe.number % len(IN_USE)]), strict=True):
            pair = frozenset((graph.ids[u], graph.ids[v]))
            expected[pair] = expected.get(pair, 0) + weight / 2  # it comes in both directions
        pairs = map(frozenset, zip(answer["sources"], answer["targets"], strict=True))
        wrong += dict(zip(pairs, answer["weights"], strict=True)) != expected
    return wrong


def _stream(data: Path, seconds: float) -> dict:
    """Read from three projections in turn under the click stream, and look for stale answers."""
    graph = _TypedGowalla(data)
    by_projection = [graph.reads(**steering) for steering in IN_USE]
    requests = [by_projection[at % len(IN_USE)][at] for at in range(len(graph.sources))]
    start = seconds / 4
    stop = start + seconds
    readers = Clients(requests, READERS, stop)
    clicks, writers = graph.click_stream(start, stop)
    bodies = (
        {"nodes": [graph.ids[node] for node in _probed_nodes(clicks, at)]}
        | IN_USE[at % len(IN_USE)]
        for at in range(round(seconds * _PROBE_RATE))
    )
    probes = [encode("subgraph", body, graph.name) for body in bodies]
    probers = Clients(probes, READERS, stop, start + 1 / _PROBE_RATE, _PROBE_RATE)
    with graph.serve() as server, on_last_core():
        saturate(server, requests[::-1], READERS, min(start, 4))  # for `auto` to learn from
        drive(server, readers, writers, probers)
    assert not readers.failures() + probers.failures(), (readers.failures() + probers.failures())[0]

    writes = [write for write in writers.exchanges if write.ok]
    acknowledged_at = [write.answered for write in writes]
    acknowledged = np.maximum.accumulate([0, *(json.loads(w.body)["version"] for w in writes)])
    reads = readers.exchanges + probers.exchanges
    behind = sum(
        json.loads(read.body)["version"] < acknowledged[at]
        for read, at in zip(
            reads, np.searchsorted(acknowledged_at, [r.due for r in reads]), strict=True
        )
    )
    return {
        "still": readers.answers_a_second(0, start),
        "during": readers.answers_a_second(start, stop),
        "accepted": len(writes) / writers.scheduled,
        "reads": len(reads),
        "probes": len(probers.exchanges),
        "stale": int(behind) + _wrong_probes(graph, clicks, writes, probers.exchanges),
    }


def _run(data: Path, cases: list[str], seconds: float, count: int) -> dict:
    return {
        name: _stream(data, seconds) if name == STREAM else _one_graph(data, name, count)
        for name in cases
    }


def run(data: Path, quick: bool = False) -> dict:
    if quick:
        return _run(data, [FREEBASE, STREAM], 3, 20)
    return _run(data, list(CASES), STREAM_SECONDS, _SOURCES)


def _graphs(result: dict) -> list[tuple[str, dict]]:
    return [(name, row) for name, row in result.items() if name != STREAM]


def targets(result: dict) -> str:
    rows = []
    for name, graph in _graphs(result):
        for title, row in graph["projections"].items():
            rows += [
                at_most(f"{name}, {title}: over plain", row["steered"] / row["plain"], 1.2),
                at_most(f"{name}, {title}: first, over SciPy", row["first"] / row["scipy"], 1),
            ]
        row = graph["half_life"]
        rows.append(at_most(f"{name}: half-life, over plain", row["fading"] / row["plain"], 1.3))
        if row := graph.get("explain"):
            rows.append(at_most(f"{name}: explain, over top 20", row["explain"] / row["top_20"], 3))
    if row := result.get(STREAM):
        rows.append(at_least("three projections: writes accepted", row["accepted"], 1))
        rows.append(at_most("three projections: stale answers", row["stale"], 0))
    return table(["steering", "measured", "target", ""], rows)


def _beside(ours: float, theirs: float) -> list[str]:
    return [duration(ours), duration(theirs), f"{ours / theirs:.2f}"]


def report(result: dict) -> str:
    blocks = []
    if measured := _graphs(result):
        header = ["projection", "top 10", "on a plain graph", "ratio", "first query", "SciPy"]
        rows = [
            [
                f"{name}, {title}",
                *_beside(row["steered"], row["plain"]),
                *_beside(row["first"], row["scipy"]),
                row["steps"],
            ]
            for name, graph in measured
            for title, row in graph["projections"].items()
        ]
        others = []
        for name, graph in measured:
            row = graph["half_life"]
            work = f"{name}: a top 10 with a half-life, against the same weights without one"
            others.append([work, *_beside(row["fading"], row["plain"])])
            if row := graph.get("explain"):
                work = f"{name}: `explain` for a recommended item, against 20 unseen items"
                others.append([work, *_beside(row["explain"], row["top_20"])])
        blocks += [
            f"These are mean CPU times in process. {FREEBASE} (Toutanova and Chen) has 237 types "
            "of edge, and Gowalla is given three at random. The plain graph is built from the "
            "projection's edges. A first query also derives its projection. SciPy starts from "
            "arrays of edges, filters them, and takes the fewest steps of power iteration that "
            "reach the same precision, in the quicker of the COO and CSR forms.",
            table([*header, "ratio", "its steps"], rows),
            "For a half-life of 30 days, each edge is given a random time within a year.",
            table(["work", "time", "against", "ratio"], others),
        ]
    if row := result.get(STREAM):
        blocks.append(
            f"Under the click stream ({CLICK_RATE:,} typed `add`s a second from "
            f"{CLICK_CONNECTIONS} connections), a server on one core recommends from three "
            f"projections of Gowalla in turn. It gives {figure(row['during'])} answers a second, "
            f"against {figure(row['still'])} on the still graph, and accepts {row['accepted']:.1%} "
            f"of the writes. Of {row['reads']:,} answers, {row['stale']} are stale. An answer is "
            "stale if its version is older than a write that was acknowledged before it was asked "
            f"for. Among them, {row['probes']:,} read the latest clicks back with `subgraph`, and "
            "are also stale unless every weight is that of their version."
        )
    return section("Steering and explaining", *blocks)


if __name__ == "__main__":
    # The release could not steer, so there is nothing to compare with it.
    trial(__doc__, CASES, 8, lambda *given: _run(*given[:3], _SOURCES), [report, targets])
