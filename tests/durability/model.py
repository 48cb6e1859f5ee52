"""A graph as a plain dict, to hold the service to."""

import sqlite3
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from app.service import Service, ServiceConfig, install_graph
from indexer.building import on_threads, parts_of
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from indexer.updates.changes import Changes
from storage.directory import DataDirectory
from storage.logs.receipts import Receipts

SMALL = IndexSettings(forests=4)
DAY = 86_400
FIRST_DAY = 1_600_000_000


def day(number):
    """A time for a graph whose half-life is a day. Whole days from 0 to 20 keep weights exact."""
    return FIRST_DAY + number * DAY


class Model:
    """`typed` has the weight of each (u, v, type), as of the latest event if there is decay."""

    def __init__(self, edges=(), directed=True, half_life=None):
        self.directed, self.half_life, self.latest = directed, half_life, FIRST_DAY
        self.nodes, self.typed, self.labels = {}, {}, {}
        self.update([], edges, time=FIRST_DAY)

    @property
    def weights(self):
        """Each pair's weights, added up."""
        totals = Counter()
        for (u, v, _), weight in self.typed.items():
            totals[u, v] += weight
        return dict(totals)

    def _pair(self, u, v):
        return (u, v) if self.directed else (min(u, v), max(u, v))

    def _events(self, edges, factor):
        def event(u, v, weight=1, kind=""):
            return (u, v), (*self._pair(u, v), kind), weight * factor

        return [event(*edge) for edge in edges]

    def _decay_until(self, time):
        """Return the factor for the weights of events at that time."""
        latest = max(self.latest, time)
        fading = 2 ** ((self.latest - latest) / self.half_life)
        self.typed = {edge: weight * fading for edge, weight in self.typed.items()}
        self.latest = latest
        return 2 ** ((time - latest) / self.half_life)

    def update(
        self, delete=(), insert=(), delete_nodes=(), add=(), unlabel=None, label=None, time=None
    ):
        factor = self._decay_until(time) if self.half_life and (insert or add) else 1
        gone = set(delete_nodes)
        self.nodes = {node: None for node in self.nodes if node not in gone}
        deleted = {(*self._pair(u, v), *kind) for u, v, *kind in delete}
        if gone or deleted:
            self.typed = {
                edge: weight
                for edge, weight in self.typed.items()
                if gone.isdisjoint(edge[:2]) and deleted.isdisjoint([edge, edge[:2]])
            }
        for ends, edge, weight in self._events(insert, factor):
            self.nodes.update(dict.fromkeys(ends))
            self.typed[edge] = weight
        amounts = Counter()
        for _, edge, amount in self._events(add, factor):
            amounts[edge] += amount
        for edge, amount in amounts.items():
            self.typed[edge] = self.typed.get(edge, 0) + amount
            if amount > 0:
                self.nodes.update(dict.fromkeys(edge[:2]))
        self.typed = {edge: weight for edge, weight in self.typed.items() if weight > 0}
        for name, nodes in self.labels.items():
            nodes -= gone | set((unlabel or {}).get(name, ()))
        for name, nodes in (label or {}).items():
            self.nodes.update(dict.fromkeys(nodes))
            self.labels.setdefault(name, set()).update(nodes)
        self.labels = {name: nodes for name, nodes in self.labels.items() if nodes}

    def matrix(self):
        """Rows and columns in the order of `nodes`."""
        place = {node: number for number, node in enumerate(self.nodes)}
        matrix = np.zeros((len(place), len(place)))
        for (u, v), weight in self.weights.items():
            matrix[place[u], place[v]] = weight
        return matrix if self.directed else np.maximum(matrix, matrix.T)

    def edge_list(self):
        nodes = list(self.nodes)
        place = {node: number for number, node in enumerate(nodes)}
        ids = NodeIds(np.array(nodes) if nodes and isinstance(nodes[0], int) else nodes)
        ends = np.array([(place[u], place[v]) for u, v, _ in self.typed], int).reshape(-1, 2)
        weights = np.array(list(self.typed.values()), float)
        edges = EdgeList(
            ids, *ends.T.copy(), weights if (weights != 1).any() else None, self.directed
        )
        if any(kind for *_, kind in self.typed):
            names, types = np.unique([kind for *_, kind in self.typed], return_inverse=True)
            edges.type_names, edges.types = names.tolist(), types.astype(np.uint16)
        if self.half_life:
            edges.half_life, edges.as_of = self.half_life, self.latest
        return edges

    def install(self, data, name="g"):
        return install_graph(data, name, Index.build(self.edge_list(), SMALL, threads=1))

    def assert_is(self, index):
        names, labels = index.ids.names, index.labels
        assert sorted(names(index.ids.alive())) == sorted(self.nodes)
        assert {name: set(names(labels.members(name))) for name in labels.counts()} == self.labels
        edges = index.edges()
        rows = edges_of(index)
        if edges.types is not None:
            rows = [
                (*row, edges.type_names[kind]) for row, kind in zip(rows, edges.types, strict=True)
            ]
        assert Model(rows, self.directed).typed == self.typed
        assert edges.half_life == self.half_life
        assert not self.half_life or edges.as_of == self.latest

    def assert_served_by(self, graph, min_version=None):
        with graph.reading(min_version) as view:
            self.assert_is(view.engine.index)
            return view.version


def edges_of(index):
    edges = index.edges()
    weights = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
    ends = edges.ids.names(edges.sources), edges.ids.names(edges.targets)
    return list(zip(*ends, weights.tolist(), strict=True))


def ring(n=12, directed=True, half_life=None):
    return Model([(u, (u + 1) % n) for u in range(n)], directed, half_life)


def forge(draft, spoil):
    """Write a ring that `spoil(index, forest, walks)` has edited: wrong, yet checksummed."""
    index = Index.bare(ring().edge_list(), SMALL)
    parts = list(on_threads(index.graph, parts_of(index.graph, SMALL)))
    spoil(index, parts[0], parts[-1])
    draft.write_graph(index, Receipts())
    draft.write_parts(index.graph, iter(parts))


def service(data, **config):
    return Service(data, ServiceConfig(**config))


def write(graph, model, count, first=100):
    """`count` updates of one edge each, to both. Gives the last version."""
    for node in range(first, first + count):
        model.update([], [(0, node)])
        version = graph.update(Changes(insert=[(0, node)])).version
    return version


def mixed(graph, model):
    """Three updates that need format 2, to both. Gives the last version."""
    for changes in (
        {"add": [(0, 1), (0, 1, 2.5), (3, 77)], "label": {"even": [0, 2, 4], "new": [78]}},
        {"delete_nodes": [2, 5], "unlabel": {"even": [4]}},
        {"add": [(0, 1, -1), (7, 8, -1), (79, 0)]},
    ):
        model.update(**changes)
        version = graph.update(Changes(**changes)).version
    return version


def typed_events(graph, model):
    """Three updates with types and times, to both. Gives the last version."""
    for changes in (
        {"add": [(0, 1, 2, "likes"), (0, 1), (4, 9, 1, "cites")], "time": day(2)},
        {"insert": [(1, 2, 3, "likes")], "delete": [(0, 1, "")], "time": day(18)},
        {"add": [(0, 1, 1, "likes"), (4, 9, 0.5, "ünseen")], "delete": [(1, 2)], "time": day(5)},
    ):
        model.update(**changes)
        version = graph.update(Changes(**changes)).version
    return version


@contextmanager
def workers(data, count=2, **config):
    """The services of a server's workers, though in one process."""
    with closing(Service.prepare(data, ServiceConfig(**config))), ExitStack() as running:
        yield [running.enter_context(service(data, worker=True, **config)) for _ in range(count)]


def in_log(data, statement):
    (path,) = (data / "graphs" / "g").glob("log-*.sqlite")
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def leave_log_in_redis(data, redis, model, count):
    """As replicas that are killed do: none of them gets to be the last to stop."""
    with DataDirectory(data).claim(shared=True), service(data, redis_url=redis.url) as replica:
        write(replica.graph("g"), model, count)


class Pause:
    """Holds the first call of a method until `go` is set."""

    def __init__(self, monkeypatch, owner, name):
        self.reached, self.go = threading.Event(), threading.Event()
        original = getattr(owner, name)

        def paused(*arguments, **options):
            if not self.reached.is_set():
                self.reached.set()
                assert self.go.wait(60)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, paused)


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.01)
    return result


def finished(service, job):
    eventually(lambda: service.job(job.id).state != "running")
    return service.job(job.id)
