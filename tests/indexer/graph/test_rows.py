import numpy as np
import pytest

from indexer.compiler.kernel import kernel
from indexer.draws import pick
from indexer.graph.rows import rows_of, spans
from tests.indexer.updates.test_updates import change, graph_of


@kernel
def pick_all(rows, node, draws, slots):
    for place, bits in enumerate(draws):
        slots[place] = pick(rows, node, bits)


WEIGHTS = {
    "ones": lambda rng, length: np.ones(length),
    "clicks": lambda rng, length: 1.0 + (rng.random(length) < 0.1),
    "heavy-tailed": lambda rng, length: rng.lognormal(0, 2, length),
    "lost to rounding": lambda rng, length: rng.choice([1e-30, 1.0], length),
}


@pytest.mark.parametrize("kind", WEIGHTS)
def test_pick_takes_the_first_edge_whose_running_sum_exceeds_the_draw(kind):
    rng = np.random.default_rng(1)
    lengths = np.array([1, 2, 7, 8, 9, 10, 16, 17, 64, 1000])
    weight = WEIGHTS[kind](rng, lengths.sum())
    rows = rows_of(spans(lengths, len(lengths)), np.zeros(len(weight), np.uint32), weight)
    on_boundaries = np.arange(0, 2**32, 2**26)
    draws = np.concatenate([rng.integers(2**32, size=3000), on_boundaries, [2**32 - 1]])
    for node, (start, length) in enumerate(rows.span.tolist()):
        sums = np.cumsum(weight[start : start + length])
        expected = start + sums.searchsorted(draws / 2**32 * sums[-1], side="right")
        slots = np.empty(len(draws), np.int64)
        pick_all(rows, node, draws.astype(np.uint64), slots)
        assert np.array_equal(slots, expected)


def test_only_rows_with_a_weight_other_than_1_are_flagged():
    index = graph_of(["ab", "ac", "bc", "ca"])
    change(index, add=["ab"])
    graph = index.graph
    assert graph.out.has_weights[:3].tolist() == [1, 0, 0]
    assert graph.into.has_weights[:3].tolist() == [0, 1, 0]
    assert rows_of(*graph.out[:4]).has_weights[:3].tolist() == [1, 0, 0]
    frozen = graph.frozen()
    change(index, insert=["ab"])
    assert not graph.out.has_weights.any()
    assert frozen.out.has_weights.tolist() == [1, 0, 0]
