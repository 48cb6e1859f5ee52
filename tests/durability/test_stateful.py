"""Any mix of updates, queries, checkpoints, rebuilds and restarts equals a fresh start.

Each step goes to one of two workers.
"""

import tempfile
from contextlib import ExitStack

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from queries.request import Options, Seeds, Trim
from tests.durability.model import DAY, SMALL, Model, day, finished, workers
from tests.oracle import ppr_matrix

NODES = st.integers(0, 9)
PAIRS = st.tuples(NODES, NODES)
EDGES = PAIRS | st.tuples(NODES, NODES, st.sampled_from([0, 2**-7, 0.5, 1, 3, 1000]))
AMOUNTS = PAIRS | st.tuples(NODES, NODES, st.sampled_from([-4, -1, -0.5, 0, 0.25, 2]))
TYPES = st.sampled_from(["", "likes", "cites"])
TYPED = st.tuples(NODES, NODES, st.sampled_from([0, 0.5, 1, 3]), TYPES)
LABELS = st.dictionaries(st.sampled_from("abc"), st.lists(NODES, max_size=4), max_size=2)
ALPHAS = st.sampled_from([1e-3, 0.01, 0.15, 0.5, 0.9, 1.0])


class Life(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.running, self.version, self.sent = ExitStack(), 0, []
        self.day = 0
        self.restart()

    def teardown(self):
        self.running.close()
        self.folder.cleanup()

    @property
    def service(self):
        return self.workers[0]

    @property
    def graph(self):
        return self.service.graph("g")

    def named(self, edges):
        return [(self.name(u), self.name(v), *weight) for u, v, *weight in edges]

    @initialize(
        edges=st.lists(PAIRS, max_size=25) | st.lists(TYPED, max_size=25),
        directed=st.booleans(),
        text=st.booleans(),
        half_life=st.sampled_from([None, DAY]),
    )
    def create(self, edges, directed, text, half_life):
        self.name = "node {}".format if text else int
        self.model = Model(self.named(edges), directed, half_life)
        self.service.create("g", self.model.edge_list(), SMALL)

    @rule(delete=st.lists(PAIRS, max_size=6), insert=st.lists(EDGES, min_size=1, max_size=6))
    def update(self, delete, insert):
        self.send(delete=self.named(delete), insert=self.named(insert))

    @rule(
        add=st.lists(AMOUNTS, max_size=6), gone=st.lists(NODES, max_size=2), off=LABELS, on=LABELS
    )
    def change_weights_nodes_and_labels(self, add, gone, off, on):
        unlabel, label = ({k: [*map(self.name, v)] for k, v in each.items()} for each in (off, on))
        gone = [*map(self.name, gone)]
        self.send(add=self.named(add), delete_nodes=gone, unlabel=unlabel, label=label)

    @rule(
        delete=st.lists(st.tuples(NODES, NODES, TYPES), max_size=4),
        insert=st.lists(TYPED, max_size=4),
        add=st.lists(TYPED, max_size=4),
        when=st.integers(0, 20),
    )
    def change_types_on_another_day(self, delete, insert, add, when):
        self.day = when
        self.send(delete=self.named(delete), insert=self.named(insert), add=self.named(add))

    @property
    def time(self):
        return day(self.day) if self.model.half_life else None

    @rule(group=st.lists(st.lists(AMOUNTS, max_size=3), min_size=2, max_size=5))
    def add_in_a_group(self, group):
        with self.graph.writer_lock:
            requests = [Changes(add=self.named(add), time=self.time) for add in group]
            futures = [self.graph.submit(request) for request in requests]
        for add, future in zip(group, futures, strict=True):
            self.model.update(add=self.named(add), time=self.time)
            self.version += 1
            assert future.result().version == self.version

    @rule()
    def turn_to_the_other_worker(self):
        self.workers.reverse()

    @precondition(lambda self: self.model.weights)
    @rule(choice=st.integers(0, 99))
    def delete_an_edge_that_exists(self, choice):
        self.send(delete=[list(self.model.weights)[choice % len(self.model.weights)]])

    def send(self, **changes):
        changes["time"] = self.time
        request = Changes(**changes), f"key {self.version}"
        self.model.update(**changes)
        self.version += 1
        self.sent.append((request, self.graph.update(*request)))

    @precondition(lambda self: self.sent)
    @rule(choice=st.integers(0, 99))
    def retry(self, choice):
        request, receipt = self.sent[choice % len(self.sent)]
        assert self.graph.update(*request) == receipt._replace(replayed=True)

    @precondition(lambda self: self.model.nodes)
    @rule(choice=NODES, alpha=ALPHAS, method=st.sampled_from(["auto", "stackindex"]))
    def query(self, choice, alpha, method):
        nodes = list(self.model.nodes)
        exact, place = ppr_matrix(self.model.matrix(), alpha), choice % len(nodes)
        options = Options(alpha, method, tolerance=1e-8)
        with self.graph.reading() as view:
            engine, ids = view.engine, view.engine.index.ids
            engine.index.forests.get(alpha)
            node = ids.find(nodes[place])
            for ranking, expected, norm in (
                (engine.from_seeds(Seeds.single(node), options, Trim()), exact[place], 1),
                (engine.to_target(node, options, Trim()), exact[:, place], np.inf),
            ):
                scores = dict(zip(ids.names(ranking.nodes), ranking.scores, strict=True))
                found = np.array([scores.get(node, 0) for node in nodes])
                assert np.linalg.norm(found - expected, norm) <= 1.01e-8

    @rule()
    def checkpoint(self):
        self.graph.checkpoint()

    @rule(seed=st.integers(0, 3), meta_alpha=st.sampled_from([0.1, 0.5]))
    def rebuild(self, seed, meta_alpha):
        job = self.service.rebuild("g", {"seed": seed, "meta_alpha": meta_alpha})
        assert finished(self.service, job).state == "done"

    @rule()
    def restart(self):
        self.running.close()
        self.workers = self.running.enter_context(workers(self.folder.name))

    @invariant()
    def equals_the_model_and_a_fresh_build(self):
        assert self.model.assert_served_by(self.graph) == self.version
        with self.graph.reading() as view:
            check_against_fresh_build(view.engine.index)


TestLife = Life.TestCase
TestLife.settings = settings(
    max_examples=12,
    stateful_step_count=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
