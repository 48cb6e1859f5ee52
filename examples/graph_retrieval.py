"""Time graph retrieval on a large, changing corpus beside igraph, and check that both agree.

Passages and the entities that they mention form a weighted undirected graph. A question seeds a few
entities heavily and every passage lightly, by its similarity to the question. Corpus and questions
are random, so this says nothing of quality: `passage_retrieval.py` measures that on real questions.

    pip install ./client igraph
    python examples/graph_retrieval.py          # beside a running server, such as `make run`
"""

import argparse
import json
import statistics
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import igraph
import numpy as np

import stackppr

K = 10
DAMPING = 0.5
PASSAGE_WEIGHT = 0.05  # of the most similar passage, beside an entity's 1
TOLERANCE = 1e-9
FACTS = 10  # in a passage; each names two entities

Edge = tuple[str, str]
Scores = dict[Any, float]


class Corpus:
    """The graph as plain Python keeps it, from which igraph builds its own."""

    def __init__(self, entities: int, rng: np.random.Generator) -> None:
        self.entities = [f"entity-{number}" for number in range(entities)]
        self.passages: list[str] = []
        self.weights: Counter[Edge] = Counter()
        self.stated: dict[str, list[Edge]] = {}  # each passage's facts
        self.rng = rng

    def facts(self, count: int) -> list[Edge]:
        """A few entities are everywhere, and most are rare."""
        pairs = np.sort((len(self.entities) * self.rng.random((count, 2)) ** 3).astype(int))
        return [(self.entities[a], self.entities[b]) for a, b in pairs.tolist() if a != b]

    def write(self, count: int) -> tuple[list[str], list[Edge]]:
        """New passages, and the edges that they add 1 to: their facts and their mentions."""
        passages, edges = [f"passage-{self.rng.bytes(8).hex()}" for _ in range(count)], []
        for passage in passages:
            facts = self.stated[passage] = self.facts(FACTS)
            edges += facts + [(passage, entity) for fact in facts for entity in fact]
        self.passages += passages
        self.weights.update(edges)
        return passages, edges

    def delete(self, count: int) -> tuple[list[str], list[Edge]]:
        """Delete some passages, and return them with the facts that they stated."""
        gone = set(self.rng.permutation(self.passages)[:count].tolist())
        self.passages = [passage for passage in self.passages if passage not in gone]
        facts = [fact for passage in sorted(gone) for fact in self.stated.pop(passage)]
        left = self.weights - Counter(facts)
        self.weights = Counter({edge: n for edge, n in left.items() if edge[0] not in gone})
        return sorted(gone), facts

    def to_igraph(self) -> igraph.Graph:
        """Passages come first among the nodes."""
        graph = igraph.Graph()
        graph.add_vertices(self.passages + self.entities)
        graph.add_edges(list(self.weights), {"weight": list(self.weights.values())})
        return graph

    def question(self) -> tuple[list[str], np.ndarray]:
        """Seeds and their weights: every passage, then some entities."""
        named = sorted({entity for fact in self.facts(2) for entity in fact})
        similarity = PASSAGE_WEIGHT * self.rng.beta(2, 8, len(self.passages))
        return self.passages + named, np.append(similarity, np.ones(len(named)))


def changes(corpus: Corpus, graph: stackppr.Graph) -> Iterator[str]:
    """Makes each change to both, and then names it."""
    count = len(corpus.passages) // 10
    yield "as built"

    passages, edges = corpus.write(count)
    graph.update(add=edges, label={"passage": passages})
    yield f"{count:,} passages added"

    facts = corpus.facts(count)
    corpus.weights.update(facts)
    graph.add(facts)
    yield f"{len(facts):,} facts seen again"

    passages, facts = corpus.delete(count)
    graph.update(delete_nodes=passages, add=[(*fact, -1) for fact in facts])
    yield f"{count:,} passages deleted"


def by_stackppr(
    graph: stackppr.Graph, seeds: list[str], weights: np.ndarray, tolerance: float | None
) -> Scores:
    return graph.top_k(
        k=K,
        seeds=seeds,
        weights=weights,
        among_labels="passage",
        damping=DAMPING,
        tolerance=tolerance,
    ).to_dict()


def by_igraph(graph: igraph.Graph, reset: list[float], passages: list[str]) -> Scores:
    scores = graph.personalized_pagerank(
        range(len(passages)), damping=DAMPING, reset=reset, weights="weight"
    )
    return {passages[place]: scores[place] for place in np.argsort(scores)[: -K - 1 : -1]}


def timed(retrieve: Callable[..., Scores], *arguments: Any) -> tuple[Scores, float]:
    started = time.perf_counter()
    return retrieve(*arguments), 1000 * (time.perf_counter() - started)


def compare(corpus: Corpus, graph: stackppr.Graph, questions: int) -> dict[str, float]:
    """Exits unless the exact answers are igraph's. Times are medians, in milliseconds."""
    local, rows = corpus.to_igraph(), []
    places = {name: place for place, name in enumerate(local.vs["name"])}
    if (size := (local.vcount(), local.ecount())) != ((info := graph.info()).nodes, info.edges):
        sys.exit(f"The graphs differ: igraph has {size} nodes and edges, and stackppr {info}")
    for _ in range(questions):
        seeds, weights = corpus.question()
        reset = np.bincount([places[seed] for seed in seeds], weights, len(places)).tolist()
        theirs, igraph_ms = timed(by_igraph, local, reset, corpus.passages)
        exact, exact_ms = timed(by_stackppr, graph, seeds, weights, TOLERANCE)
        usual, default_ms = timed(by_stackppr, graph, seeds, weights, None)
        if list(exact) != list(theirs):
            sys.exit(f"The rankings differ:\n  stackppr {exact}\n  igraph   {theirs}")
        gap = max(abs(exact[passage] - theirs[passage]) for passage in exact)
        rows.append((gap, len(usual.keys() & theirs) / K, igraph_ms, exact_ms, default_ms))
    gaps, precisions, *times = zip(*rows, strict=True)
    medians = zip(("igraph", "exact", "default"), map(statistics.median, times), strict=True)
    return {"gap": max(gaps), "precision": statistics.mean(precisions), **dict(medians)}


def retrieve(client: stackppr.Client, passages: int, questions: int) -> dict[str, Any]:
    corpus = Corpus(passages * 22 // 3, np.random.default_rng(0))
    _, edges = corpus.write(passages)
    graph = client.create(
        f"retrieval-{uuid.uuid4().hex[:8]}",
        edges,
        count_repeats=True,  # so that deleting one passage keeps a fact that another states
        nodes=corpus.entities,
        labels={"passage": corpus.passages},
        undirected=True,
    )
    try:
        size = {"passages": passages, "nodes": (info := graph.info()).nodes, "edges": info.edges}
        steps = {step: compare(corpus, graph, questions) for step in changes(corpus, graph)}
    finally:
        graph.drop()
    return {**size, "steps": steps}


def show(result: dict[str, Any]) -> None:
    print("{passages:,} passages among {nodes:,} nodes, with {edges:,} edges".format(**result))
    print(f"The exact top {K} is igraph's for every question. Milliseconds a question:")
    print(f"{'':26}  igraph   exact  largest gap  default  precision")
    figures = "{igraph:8.1f}{exact:8.1f}{gap:13.1e}{default:9.1f}{precision:11.2f}"
    for step, row in result["steps"].items():
        print(f"{step:26}{figures.format(**row)}")
    print("stackppr's times are through the client and HTTP; igraph's are in process.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--url", help="default: $STACKPPR_URL, or http://127.0.0.1:8000")
    parser.add_argument("--passages", type=int, default=12_000)
    parser.add_argument("--questions", type=int, default=7, help="after each change")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    given = parser.parse_args()
    if given.passages < 2 * K or given.questions < 1:
        parser.error(f"give at least {2 * K} passages and 1 question")
    try:
        with stackppr.Client(given.url) as client:
            result = retrieve(client, given.passages, given.questions)
    except stackppr.StackpprError as error:
        sys.exit(f"error: {error}")
    if given.json:
        print(json.dumps(result))
    else:
        show(result)


if __name__ == "__main__":
    main()
