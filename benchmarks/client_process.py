"""Work that goes through the Python client, in a process that imports ours or the release's.

The parent holds a `ClientProcess`. The child runs this file, and so imports nothing of the server.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

_ROOT = Path(__file__).parent.parent
PASSAGES, BULK_EDGES = 12_000, 20_000


class ClientProcess:
    """Calls methods of `_Work` in the child, for a `with` block."""

    def __init__(self, url: str, checkout: Path | None = None) -> None:
        path = os.pathsep.join(map(str, [(checkout or _ROOT) / "client", _ROOT / "examples"]))
        self._child = subprocess.Popen(
            [sys.executable, "-P", __file__, url],
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __call__(self, method: str, *arguments: object) -> Any:
        print(json.dumps([method, *arguments]), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())

    def __enter__(self) -> "ClientProcess":
        return self

    def __exit__(self, *_: object) -> None:
        self._child.communicate()


class _Work:
    """Holds the retrieval example's generated corpus, as a graph on the server."""

    def __init__(self, url: str) -> None:
        import graph_retrieval

        import stackppr

        self._example = graph_retrieval
        self._corpus = corpus = graph_retrieval.Corpus(PASSAGES * 22 // 3, np.random.default_rng(0))
        corpus.write(PASSAGES)
        self._graph = stackppr.Client(url).create(
            "corpus",
            [(*edge, weight) for edge, weight in corpus.weights.items()],
            nodes=corpus.entities,
            labels={"passage": corpus.passages},
            undirected=True,
        )
        self._questions = [corpus.question() for _ in range(64)]

    def bulk_add(self) -> float:
        """Return the seconds that one `add` of BULK_EDGES edges takes."""
        edges = self._corpus.facts(2 * BULK_EDGES)[:BULK_EDGES]
        started = time.perf_counter()
        self._graph.add(edges)
        return time.perf_counter() - started

    def retrieve(self, threads: int, seconds: float) -> float:
        """Return the retrieval queries a second that so many threads get answered."""
        started = time.perf_counter()

        def ask(first: int) -> int:
            answers = 0
            while time.perf_counter() - started < seconds:
                question = self._questions[(first + answers * threads) % len(self._questions)]
                self._example.by_stackppr(self._graph, *question, None)
                answers += 1
            return answers

        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(ask, range(threads))) / (time.perf_counter() - started)

    def times_igraph(self) -> float:
        """Return igraph's time for one retrieval query, over ours."""
        times = self._example.compare(self._corpus, self._graph, 7)
        return times["igraph"] / times["default"]


if __name__ == "__main__":
    work = _Work(sys.argv[1])
    for line in sys.stdin:
        name, *given = json.loads(line)
        print(json.dumps(getattr(work, name)(*given)), flush=True)
