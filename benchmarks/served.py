"""A benchmark graph behind a real server: its data directory, its requests and its true answers."""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from benchmarks import graphs, released, workloads
from benchmarks.traffic import Clients, Exchange, encode
from storage.edgefiles import write_edges
from storage.manifest import FORMAT
from tests.servers import COMMAND, ROOT, Server

GOWALLA = "Gowalla"
UNSEEN_ITEMS = {"k": 20, "alpha": 0.5, "among_labels": ["item"], "exclude_neighbors": True}
CLICK_RATE, CLICK_CONNECTIONS = 1000, 32
_REPEATED = 0.3  # the share of clicks that repeat an edge
_SOURCES = 5000
_CHECKED = 200  # answers, if there is the time
_TIE = 1e-3  # a score this near the k-th, relatively, is as good


class ServedGraph:
    """One of `graphs.DIRECTED`, or Gowalla. `query` holds all fields of a read but its source."""

    def __init__(self, data: Path, name: str, **query: object) -> None:
        self.name, self._data = name.lower(), data
        self._bipartite = name == GOWALLA
        if self._bipartite:
            self.edges = workloads.gowalla(data)
            users, items = (len(self.edges.labels[kind]) for kind in ("user", "item"))
            self.ids = [f"user:{i}" for i in range(users)] + [f"item:{i}" for i in range(items)]
            self.sources = np.random.default_rng(0).permutation(users)[:_SOURCES].tolist()
            self.query = UNSEEN_ITEMS | query
        else:
            self.edges = graphs.load(data, name)
            self.ids = self.edges.ids.array.tolist()
            self.sources = graphs.random_sources(self.edges, _SOURCES)
            self.query = {"k": 10, "alpha": 0.15} | query

    def reads(self, **fields: object) -> list[bytes]:
        """Return a top-k request for each of `sources`."""
        bodies = ({"source": self.ids[node]} | self.query | fields for node in self.sources)
        return [encode("top-k", body, self.name) for body in bodies]

    def clicks(self, count: int, seed: int = 1) -> np.ndarray:
        """Return pairs of nodes: some repeat an edge, and the rest join the ends of two edges."""
        rng = np.random.default_rng(seed)
        first, second = rng.integers(len(self.edges.sources), size=(2, count))
        second = np.where(rng.random(count) < _REPEATED, first, second)
        return np.stack([self.edges.sources[first], self.edges.targets[second]], axis=1)

    def adds(self, clicks: np.ndarray, size: int = 1) -> list[bytes]:
        """Return the requests that add these pairs, `size` at a time."""
        pairs = [[self.ids[u], self.ids[v]] for u, v in clicks.tolist()]
        starts = range(0, len(pairs), size)
        return [encode("edges", {"add": pairs[at : at + size]}, self.name) for at in starts]

    def click_stream(self, start: float, stop: float) -> tuple[np.ndarray, Clients]:
        """Return the clicks of a period, and the clients that will send them."""
        clicks = self.clicks(round((stop - start) * CLICK_RATE))
        return clicks, Clients(self.adds(clicks), CLICK_CONNECTIONS, stop, start, CLICK_RATE)

    @contextmanager
    def serve(
        self, *options: object, checkout: Path | None = None, pinned: bool = True
    ) -> Iterator[Server]:
        """Start a server on a copy of the built graph. With `checkout`, it is the release's."""
        with scratch_server(*options, checkout=checkout, pinned=pinned) as server:
            shutil.copytree(self._built(checkout), server.data, dirs_exist_ok=True)
            os.sync()  # or the log's first syncs would wait for the copy
            with server:
                yield server

    def _built(self, checkout: Path | None) -> Path:
        builder = released.COMMIT if checkout else f"format-{FORMAT}"
        folder = graphs.CACHE / "built" / f"{self.name}-{builder}"
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                draft = Path(scratch, "data")
                command = [*(released.COMMAND if checkout else COMMAND), "build"]
                command += [*self._input(Path(scratch)), "--data", draft, "--graph", self.name]
                subprocess.run(command, cwd=checkout or ROOT, check=True, capture_output=True)
                draft.rename(folder)
        return folder

    def _input(self, scratch: Path) -> list[object]:
        """Return the file to build from, and the flags that it needs."""
        data = self._data.resolve()
        if self._bipartite:
            return [data / "recommend" / "gowalla-train.csv.gz", "--bipartite", "user,item"]
        if not (path := data / "graphs" / f"{self.name}.tsv.gz").exists():
            write_edges(path := scratch / "edges.tsv", self.edges)
        return [path] if self.edges.directed else [path, "--undirected"]

    def accuracy(
        self,
        reads: list[Exchange],
        seconds: float,
        clicks: np.ndarray | None = None,
        writes: list[Exchange] | None = None,
    ) -> dict:
        """Score random answers against exact solves, for about `seconds`.

        Each answer is held against the graph of the version that it names, which has the clicks
        whose writes were acknowledged with that version or an earlier one.
        """
        accepted = [write for write in writes or () if write.ok]
        versions = np.array([json.loads(write.body)["version"] for write in accepted])
        added = clicks[[write.number for write in accepted]] if accepted else np.empty((0, 2), int)
        numbers = {name: node for node, name in enumerate(self.ids)}
        reads = [read for read in reads if read.ok]
        picked = np.random.default_rng(2).permutation(len(reads))[:_CHECKED]
        deadline = time.monotonic() + seconds
        self._arriving  # noqa: B018  (made once, before the threads share it)

        def score(place: int) -> tuple[float, int, int] | None:
            if time.monotonic() > deadline and place != picked[0]:
                return None
            answer = json.loads(reads[place].body)
            source = self.sources[reads[place].number % len(self.sources)]
            true, error = self._exact(source, added[versions <= answer["version"]])
            returned = true[[numbers[name] for name in answer["nodes"]]]
            k = min(self.query["k"], np.count_nonzero(true > error))
            cut = np.partition(true, -k)[-k] * (1 - _TIE) - error
            precision = min(np.count_nonzero(returned >= cut), k) / k if k else 1.0
            off = np.abs(returned - answer["scores"]) - error
            return precision, np.count_nonzero(off <= 3 * np.array(answer["stderr"])), len(off)

        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            precisions, covered, scores = np.array(list(filter(None, pool.map(score, picked)))).T
        methods = Counter(json.loads(read.body)["method"] for read in reads[::10])
        return {
            "answers": len(precisions),
            "precision": precisions.mean(),
            "covered": covered.sum() / scores.sum(),
            "methods": {name: count / methods.total() for name, count in methods.most_common()},
        }

    @cached_property
    def _arriving(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The transposed adjacency matrix before any click, and each node's out-weight."""
        matrix = graphs.adjacency(self.edges)
        return matrix.T.tocsr(), matrix.sum(axis=1)

    def _exact(self, source: int, added: np.ndarray) -> tuple[np.ndarray, float]:
        """Solve in SciPy with these edges added. Return the scores allowed, and their L1 error."""
        (arriving, strength), alpha = self._arriving, self.query["alpha"]
        if not self.edges.directed:
            added = np.concatenate([added, added[added[:, 0] != added[:, 1], ::-1]])
        tails, heads = added.T
        more = scipy.sparse.coo_array((np.ones(len(added)), (heads, tails)), arriving.shape)
        strength = np.maximum(strength + np.bincount(tails, minlength=len(strength)), 1)

        def times(y: np.ndarray) -> np.ndarray:
            return strength * y - (1 - alpha) * (arriving @ y + more @ y)

        system = linalg.LinearOperator(arriving.shape, times, dtype=float)
        start = np.zeros(len(strength))
        start[source] = alpha
        method = linalg.lgmres if self.edges.directed else linalg.cg
        y = method(system, start, rtol=1e-9, M=scipy.sparse.diags_array(1 / strength))[0]
        scores, total = y * strength, y @ strength
        error = 2 * np.abs(start - times(y)).sum() / alpha / total
        assert error < 1e-5, f"no ground truth on {self.name}"
        if self._bipartite:
            scores[self.edges.labels["user"]] = 0
            scores[arriving[[source]].indices] = 0
            scores[heads[tails == source]] = 0
        return scores / total, error


@contextmanager
def scratch_server(
    *options: object, checkout: Path | None = None, pinned: bool = True
) -> Iterator[Server]:
    """Make a server with an empty data directory, not yet started. If `pinned`, it has one core."""
    command = released.COMMAND if checkout else COMMAND
    if pinned:
        command = ["taskset", "-c", min(os.sched_getaffinity(0)), *command]
    # Not in the system's temporary folder, which may be in memory and make fsync free.
    graphs.CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=graphs.CACHE) as folder:
        yield Server(folder, *options, command=command, cwd=checkout or ROOT)


def trial(
    description: str,
    cases: Sequence[str],
    seconds: float,
    run: Callable[[Path, list[str], float, Path | None], dict],
    reports: Sequence[Callable[[dict], str]],
) -> None:
    """Run the cases of a section that the command line names, and print its reports."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds graphs/ and recommend/")
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--seconds", type=float, default=seconds, help="of each measurement")
    parser.add_argument("--released", action="store_true", help="measure the last release too")
    given = parser.parse_args()
    checkout = released.checkout() if given.released else None
    result = run(given.data, given.cases, given.seconds, checkout)
    for report in reports:
        print(report(result))
