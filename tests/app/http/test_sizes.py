"""What a query reserves, against what Python and NumPy allocate for it."""

import tracemalloc

import numpy as np
import pytest

from app.http.protocol import sizes
from app.http.protocol.formats import write_json, write_npz
from app.service.kinds import KINDS
from app.service.kinds.base import Context
from app.settings import Limits
from indexer.cancel import NEVER
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import Index, IndexSettings
from queries.engine import Engine

N = 10_000
IDS = [f"{number:0>100}" for number in range(N)]
FEATURES = np.random.default_rng(0).random((N, 20))


@pytest.fixture(scope="module")
def index():
    ends = np.random.default_rng(1).integers(N, size=(2, 4 * N), dtype=np.uint32)
    return Index.build(EdgeList(NodeIds(IDS), *ends, None, False), IndexSettings(), threads=1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("top-k", {"source": IDS[0], "k": 2000}),
        ("single-source", {"source": IDS[0], "tolerance": 1e-6}),
        ("single-target", {"target": IDS[0], "k": 5000}),
        ("pagerank", {}),
        ("top-k-many", {"sources": IDS[:32], "k": 500, "relative_stderr": 0.5}),
        ("pairs", {"sources": IDS[:20], "targets": IDS[:200]}),
        ("explain", {"seeds": IDS[:5000], "target": IDS[-1], "k": 50}),
        ("cluster", {"source": IDS[0]}),
        ("propagate", {"features": FEATURES, "alphas": [0.3, 0.5]}),
        ("propagate", {"features": FEATURES, "output_nodes": IDS[:5], "method": "stackindex"}),
        ("subgraph", {"nodes": IDS}),
    ],
)
def test_a_reservation_is_near_the_true_peak(index, kind, fields, binary):
    query = KINDS[kind].parse(fields)
    query.run(Context(Engine(index), Limits(), NEVER))  # loads the kernels
    context = Context(Engine(index), Limits(), NEVER)
    before = sizes.expected(query.footprint(context.engine), context, binary)
    tracemalloc.start()
    try:
        answer = query.run(context)
        write_npz(answer, "meta") if binary else write_json(answer)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    reserved = max(before, sizes.measured(answer, binary))
    assert 0.6 * peak < reserved < 5 * peak
