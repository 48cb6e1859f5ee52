"""Graph retrieval: rank a corpus's passages by Personalized PageRank, and compare with igraph.

Passages and the entities that they mention form a weighted undirected graph. A question seeds a few
entities heavily and every passage lightly, by its similarity to the question. Corpus and questions
are random here; in a real system they come from an entity extractor and an embedding model.

    pip install ./client igraph
    python examples/graph_retrieval.py          # beside a running server, such as `make run`
"""

import argparse
import statistics
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any

import igraph
import numpy as np

import stackppr

DAMPING = 0.5
PASSAGE_WEIGHT = 0.05  # of the most similar passage, beside an entity's 1
TOLERANCE = 1e-9


def corpus(passages: int, rng: np.random.Generator) -> igraph.Graph:
    """Passages come first among the nodes. A few entities are everywhere, and most are rare."""
    entities, mentions = 4 * passages, 12 * passages

    def some_entities(count: int) -> np.ndarray:
        return passages + (entities * rng.random(count) ** 3).astype(int)

    mentioned = np.column_stack([np.arange(mentions) % passages, some_entities(mentions)])
    related = np.column_stack([some_entities(mentions), some_entities(mentions)])
    graph = igraph.Graph(passages + entities, np.vstack([mentioned, related]).tolist())
    graph.es["weight"] = 1.0
    return graph.simplify(combine_edges="sum")  # an edge weighs as much as it occurs


def question(graph: igraph.Graph, passages: int, rng: np.random.Generator) -> np.ndarray:
    """A seed weight for each node."""
    weights = np.zeros(graph.vcount())
    weights[:passages] = PASSAGE_WEIGHT * rng.beta(2, 8, passages)
    weights[rng.choice(graph.neighbors(rng.integers(passages)), 3)] = 1
    return weights


def by_stackppr(graph: stackppr.Graph, weights: np.ndarray, passages: int) -> dict[Any, float]:
    seeds = np.flatnonzero(weights)
    return graph.top_k(
        seeds=seeds,
        weights=weights[seeds],
        among=np.arange(passages),
        damping=DAMPING,
        tolerance=TOLERANCE,
    ).to_dict()


def by_igraph(graph: igraph.Graph, weights: np.ndarray, passages: int) -> dict[Any, float]:
    scores = np.array(
        graph.personalized_pagerank(
            range(passages), damping=DAMPING, reset=weights.tolist(), weights="weight"
        )
    )
    return {passage: scores[passage] for passage in np.argsort(-scores)[:10].tolist()}


def timed(retrieve: Callable[..., dict[Any, float]], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return retrieve(*arguments), 1000 * (time.perf_counter() - started)


def compare(client: stackppr.Client, passages: int, questions: int) -> None:
    rng = np.random.default_rng(0)
    local = corpus(passages, rng)
    print(
        f"{passages:,} passages, {local.vcount() - passages:,} entities, {local.ecount():,} edges"
    )
    remote = client.create(f"retrieval-{uuid.uuid4().hex[:8]}", local)
    times, gap = [], 0.0
    try:
        for _ in range(questions):
            weights = question(local, passages, rng)
            ours, our_ms = timed(by_stackppr, remote, weights, passages)
            theirs, their_ms = timed(by_igraph, local, weights, passages)
            if list(ours) != list(theirs):
                sys.exit(f"The rankings differ:\n  stackppr {ours}\n  igraph   {theirs}")
            gap = max(gap, *(abs(ours[passage] - theirs[passage]) for passage in ours))
            times.append((our_ms, their_ms))
    finally:
        remote.drop()
    our_ms, their_ms = map(statistics.median, zip(*times, strict=True))
    print(f"Best passages for the last question: {list(ours)}")
    print(f"igraph gives the same top 10 for all {questions}; scores differ by at most {gap:.1e}")
    print(f"stackppr, over HTTP: {our_ms:8.1f} ms a question (median)")
    print(f"igraph, in process:  {their_ms:8.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--url", help="default: $STACKPPR_URL, or http://127.0.0.1:8000")
    parser.add_argument("--passages", type=int, default=20_000)
    parser.add_argument("--questions", type=int, default=10)
    given = parser.parse_args()
    if given.passages < 10 or given.questions < 1:
        parser.error("give at least 10 passages and 1 question")
    try:
        with stackppr.Client(given.url) as client:
            compare(client, given.passages, given.questions)
    except stackppr.StackpprError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
