"""The graph: rows in both directions, and each node's total out-weight."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from stackppr_server.indexer.edges import WEIGHT_RULE, EdgeList, bad_weights
from stackppr_server.indexer.errors import InvalidInput, TooLarge
from stackppr_server.indexer.kernel import Array, kernel
from stackppr_server.indexer.rows import Adjacency, Rows, add_exactly, grown, roomy, slots

MAX_NODES = 2**31 - 1
_VOLUME_BITS = 16
_HUB_FACTOR = 4  # times the mean volume, rounded up to a power of two


class Arcs(NamedTuple):
    sources: Array
    targets: Array
    weights: Array  # 0 removes the arc


@kernel
def _measure(
    rows: Rows, nodes: Array, strength: Array, volume: Array, cut: float
) -> tuple[float, float, bool]:
    """Set strengths, and volumes unless there are none.

    Returns the volume gained, the least volume set, and whether any node crossed `cut`.
    """
    gained, least, crossed = 0.0, np.inf, False
    for node in nodes:
        length = rows.span[node, 1]
        strength[node] = max(float(length), 1.0)
        if length and len(rows.weight):
            total = lost = 0.0
            for slot in slots(rows, node):
                total, lost = add_exactly(total, lost, rows.weight[slot])
            strength[node] = total + lost
        if len(volume):
            mantissa, exponent = math.frexp(strength[node])
            coarse = math.ldexp(np.rint(mantissa * 2**_VOLUME_BITS), exponent - _VOLUME_BITS)
            gained += coarse - volume[node]
            least = min(least, coarse) if length else least  # an isolated node shares no tree
            crossed |= (volume[node] > cut) != (coarse > cut)
            volume[node] = coarse
    return gained, least, crossed


class Graph:
    """Arrays indexed by node are longer than `n`, to leave room for new nodes.

    `loop` is the weight of a node's edge to itself.
    `strength` is a node's total out-weight, and 1 for a dead end so that it can always divide.
    `volume` is the strength rounded to 16 bits. Sums of it are exact in any order, which lets a
    repair keep each tree's total equal to that of a fresh build. `hubs` are the nodes whose volume
    is far above the mean. Both are kept for undirected graphs only.
    """

    def __init__(
        self, offsets: Array, neighbour: Array, weight: Array | None, directed: bool
    ) -> None:
        self.n = len(offsets) - 1
        self.nodes = self.n
        self._in_strength: Array | None = None
        self.directed = directed
        self.weighted = weight is not None
        self._out = self._in = Adjacency(offsets, neighbour, weight)
        values = np.ones(len(neighbour), bool) if weight is None else weight
        matrix = scipy.sparse.csr_array((values, neighbour, offsets), shape=(self.n, self.n))
        if directed:
            flipped = matrix.tocsc()
            self._in = Adjacency(
                flipped.indptr, flipped.indices, flipped.data if self.weighted else None
            )
        self.arcs = len(neighbour)
        self.loop = grown(matrix.diagonal().astype(np.float64), self.capacity)
        self._loops = int(np.count_nonzero(self.loop[: self.n]))
        self.dead_ends = int(np.count_nonzero(np.diff(offsets) == 0))
        self.strength, self.volume = np.zeros(self.capacity), np.zeros(self.capacity)
        self._total_volume, self._least_volume = 0.0, np.inf
        self.exact_volumes = True  # until weights get too far apart
        self.hubs, self._hub_volume = np.empty(0, np.uint32), 0.0
        self._measure(np.arange(self.n, dtype=np.uint32))

    @classmethod
    def from_edges(cls, edges: EdgeList) -> "Graph":
        """Repeated edges add up when they have weights, and count once when they have none."""
        n, sources, targets = len(edges.ids), edges.sources, edges.targets
        if n > MAX_NODES:
            raise TooLarge(f"a graph holds at most {MAX_NODES:,} nodes")
        if edges.weights is None:
            values = np.ones(len(sources), bool)
        else:
            values = np.asarray(edges.weights, np.float64)
            if len(bad := bad_weights(values)):
                raise InvalidInput(f"edge {bad[0] + 1} weighs {values[bad[0]]}: {WEIGHT_RULE}")
        if not edges.directed:
            # Add up each edge once, so that its two arcs get the very same weight.
            sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
        ends = sources.astype(np.int32), targets.astype(np.int32)
        matrix = scipy.sparse.csr_array((values, ends), shape=(n, n))
        matrix.eliminate_zeros()
        if not edges.directed:
            matrix = matrix.maximum(matrix.T.tocsr())
        weight = None if edges.weights is None else matrix.data
        return cls(matrix.indptr, matrix.indices, weight, edges.directed)

    @property
    def out(self) -> Rows:
        return self._out.rows

    @property
    def into(self) -> Rows:
        return self._in.rows

    @property
    def capacity(self) -> int:
        return len(self.out.span)

    @property
    def edges(self) -> int:
        return self.arcs if self.directed else (self.arcs + self._loops) // 2

    @property
    def degree(self) -> Array:
        """The length of each node's out-row."""
        return self.out.span[: self.n, 1]

    @property
    def nbytes(self) -> int:
        return 24 * self.n + sum(side.nbytes(self.n) for side in {self._out, self._in})

    def packed(self) -> tuple[Array, Array, Array | None]:
        """The out-rows as plain CSR: offsets, neighbours and weights."""
        return self._out.packed(self.n)

    def weights_of(self, sources: Array, targets: Array) -> Array:
        """Each arc's weight, 0 if it is absent. The nodes must exist."""
        return self._out.weights_of(sources, targets)

    @property
    def in_strength(self) -> Array:
        if not self.directed:
            return self.strength
        if self._in_strength is None:
            strength = np.zeros(self.capacity)
            _measure(self.into, np.arange(self.n, dtype=np.uint32), strength, np.empty(0), 0.0)
            self._in_strength = strength
        return self._in_strength

    def arcs_at(self, nodes: Array) -> Arcs:
        keys = [np.empty(0, np.int64)]
        for node in nodes.tolist():
            for rows, shifts in ((self.out, (32, 0)), (self.into, (0, 32))):
                start, length = rows.span[node].tolist()
                others = rows.neighbour[start : start + length].astype(np.int64)
                keys.append(node << shifts[0] | others << shifts[1])
        pairs = np.unique(np.concatenate(keys))
        return Arcs((pairs >> 32).astype(np.uint32), pairs.astype(np.uint32), np.zeros(len(pairs)))

    def count_nodes(self, change: int) -> None:
        self.nodes += change
        self.dead_ends += change

    def add_nodes(self, count: int) -> None:
        self._in_strength = None
        first, self.n = self.n, self.n + count
        if self.n > self.capacity:
            for side in {self._out, self._in}:
                side.reserve_nodes(roomy(self.n))
            self.strength = grown(self.strength, self.capacity)
            self.volume = grown(self.volume, self.capacity)
            self.loop = grown(self.loop, self.capacity)
        self._measure(np.arange(first, self.n, dtype=np.uint32))

    def make_weighted(self) -> None:
        for side in {self._out, self._in}:
            side.set_weights(np.ones(side.tail), self.n)
        self.weighted = True

    def edit(self, sources: Array, targets: Array, weights: Array, owners: Array) -> None:
        """Set distinct arcs' weights; 0 removes one. `owners` are the distinct sources."""
        if np.count_nonzero(loops := sources == targets):
            before, self.loop[sources[loops]] = self.loop[sources[loops]], weights[loops]
            self._loops += int(np.count_nonzero(weights[loops]) - np.count_nonzero(before))
        self._in_strength = None
        old = self.degree[owners].tolist()
        self._out.edit(sources, targets, weights)
        if self.directed:
            self._in.edit(targets, sources, weights)
        new = self.degree[owners].tolist()
        self.arcs += sum(new) - sum(old)
        self.dead_ends += new.count(0) - old.count(0)
        self._measure(owners)

    def _measure(self, nodes: Array) -> None:
        volume = self.volume[: 0 if self.directed else self.n]
        gained, least, crossed = _measure(self.out, nodes, self.strength, volume, self._hub_volume)
        if not len(volume):
            return
        self._total_volume += gained
        self._least_volume = min(least, self._least_volume)
        self.exact_volumes &= self._total_volume < self._least_volume * 2 ** (52 - _VOLUME_BITS)
        if not self.exact_volumes:
            self._total_volume = float(volume.sum())
        cut = _HUB_FACTOR * 2.0 ** math.frexp(self._total_volume / self.n)[1]
        if cut != self._hub_volume:
            self._hub_volume, self.hubs = cut, np.flatnonzero(volume > cut).astype(np.uint32)
        elif crossed:
            listed = np.union1d(self.hubs, nodes)
            self.hubs = listed[volume[listed] > cut]
