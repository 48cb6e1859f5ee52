"""What a notebook's user waits for: a first answer, and NetworkX's `pagerank` on our backend."""

import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks import graphs
from benchmarks.measure import duration, figure, section, table, timed, verdict
from benchmarks.truth import Truth
from queries.warmup import compile_kernels

_FIRST_ANSWER = """
import time
started = time.perf_counter()
import stackppr
stackppr.local().create("g", [("a", "b"), ("b", "c")]).top_k("a")
print(time.perf_counter() - started)
"""


def _global_truth(adjacency) -> np.ndarray:
    """Of a graph without dead ends, to 0.85¹⁵⁰, or 3e-11."""
    n, degree = adjacency.shape[0], adjacency.sum(axis=1)
    scores = np.full(n, 1 / n)
    for _ in range(150):
        scores = 0.15 / n + 0.85 * (adjacency @ (scores / degree))
    return scores


def _measure(graph: nx.Graph, questions: list[tuple[dict, np.ndarray]], backend: str) -> dict:
    seconds, errors = [], []
    for options, truth in questions:
        taken, scores = timed(nx.pagerank, graph, backend=backend, **options)
        seconds.append(taken)
        errors.append(np.abs(np.fromiter(scores.values(), float) - truth).sum())
    return {"seconds": np.median(seconds), "least error": min(errors), "error": max(errors)}


def run(data: Path, quick: bool = False) -> dict:
    os.environ.pop("STACKPPR_URL", None)
    nx.config.warnings_to_ignore.add("cache")
    compile_kernels()
    starts = [
        float(subprocess.check_output([sys.executable, "-c", _FIRST_ANSWER]))
        for _ in range(1 if quick else 3)
    ]
    name = "lfr-100k" if quick else "twitter"
    edges = graphs.load(data, name)
    graph, truth = nx.empty_graph(len(edges.ids)), Truth(name, edges)
    graph.add_edges_from(zip(edges.sources.tolist(), edges.targets.tolist(), strict=True))
    questions = {
        "from one node": [
            ({"personalization": {source: 1}}, truth.from_source(source, 0.15))
            for source in graphs.random_sources(edges, 1 if quick else 2)
        ],
        "global": [({}, _global_truth(graphs.adjacency(edges)))] * (1 if quick else 2),
    }
    first = timed(nx.pagerank, graph, alpha=0.5, backend="stackppr")[0]
    rows = {
        kind: {backend: _measure(graph, asked, backend) for backend in ("networkx", "stackppr")}
        for kind, asked in questions.items()
    }
    return {"start": np.median(starts), "graph": name, "first call": first, "rows": rows}


def _ratio(row: dict) -> float:
    return row["networkx"]["seconds"] / row["stackppr"]["seconds"]


def report(result: dict) -> str:
    rows = [
        [
            kind,
            *(duration(each["seconds"]) for each in row.values()),
            figure(_ratio(row)),
            *(f"{each['error']:.0e}" for each in row.values()),
        ]
        for kind, row in result["rows"].items()
    ]
    header = ["call", "NetworkX", "backend", "times faster", "NetworkX's error", "backend's error"]
    return section(
        "In a notebook",
        f"From `import stackppr`, through `stackppr.local()` and a graph of three nodes, to the "
        f"first answer: {duration(result['start'])}, with kernels compiled.",
        f"`nx.pagerank` with its defaults on {result['graph']}, alone and with "
        f'`backend="stackppr"` on a private server. The first call starts that server and sends '
        f"the graph, which takes {duration(result['first call'])}; these are the medians of later "
        f"calls. An error is the sum over all nodes, in the worst call. The server keeps global "
        f"PageRank until the graph changes.",
        table(header, rows),
    )


def targets(result: dict) -> str:
    lines = [f"first answer within 3 s: {verdict(result['start'] <= 3)}"]
    for kind, row in result["rows"].items():
        closer = row["stackppr"]["error"] <= row["networkx"]["least error"]
        met = _ratio(row) >= 10 and closer
        lines.append(f"{kind}, 10 times NetworkX at no greater error: {verdict(met)}")
    return "\n".join(lines)
