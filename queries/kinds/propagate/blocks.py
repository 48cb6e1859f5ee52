"""This module solves y = α·b + (1−α)·P y for a block of columns, by successive over-relaxation.

The residue r = b − (y − (1−α)·P y)/α proves |error of y(v)| ≤ Σx(v, ·) · max |r|. Columns that the
sweeps leave unfinished, as at small α, go to the Krylov solver one by one.
"""

import math
from dataclasses import replace

import numpy as np

from indexer.compiler.kernel import Array, kernel
from indexer.graph.rows import slots
from queries.kernels.system import System, loop_factor, weight_at
from queries.query_state import QueryState
from queries.request import Seeds
from queries.strategies import solver
from queries.strategies.bounds import Approximation, Proof, largest_error, rounding

_LEAST_COLUMNS = 6  # fewer share too little
_LEAST_ALPHA, _LEAST_DIRECTED_ALPHA = 1e-3, 0.04  # below these, sweeps lose to the Krylov solver
_MOST_SWEEPS = 300


class ColumnBlock:
    """Holds columns of b and y over all nodes, each scaled by a power of two into ±1/2."""

    def __init__(self, n: int, nodes: Array, values: Array) -> None:
        self.start = np.zeros((n, values.shape[1]))
        self.start[nodes] = values
        low, high = self.start.min(axis=0), self.start.max(axis=0)
        largest = np.maximum(high, -low)
        self.scale = np.ldexp(2.0, np.frexp(largest)[1].clip(min=-900))
        self.start /= self.scale
        self.low, self.high = low / self.scale, high / self.scale
        self.values = np.zeros_like(self.start)

    def result(self, query: QueryState, rows: Array) -> Array:
        """Return the normalised y at the nodes `rows`, in the user's units."""
        assert query.normalisers is not None
        means = self.values[rows]
        if query.index.graph.dead_ends:
            means /= query.normalisers.sums[rows, None]
        if query.options.method != "stackindex":  # clipping would bias an estimate
            means.clip(self.low, self.high, out=means)
        means *= self.scale
        return means


@kernel
def _sweep(system: System, arrays: tuple[Array, Array, Array], omega: float, work: Array) -> None:
    """Move y by `omega` of each Gauss–Seidel step. work[0] gets the largest α·|r| that was met.

    If `residues` has rows, they get α·r.
    """
    alpha, rows, strength = system.alpha, system.gather, system.strength
    start, y, residues = arrays
    largest, arriving, width = work[0], work[1], y.shape[1]
    for column in range(width):
        largest[column] = arriving[column] = 0.0
    for node in range(len(strength)):
        for slot in slots(rows, node):
            weight = weight_at(rows, slot)
            other = y[rows.neighbour[slot]]
            for column in range(width):
                arriving[column] += weight * other[column]
        share = (1 - alpha) / strength[node]
        own = y[node]
        given = start[node]
        step = omega * loop_factor(system, node)
        for column in range(width):
            arriving[column] = alpha * given[column] + share * arriving[column] - own[column]
        if len(residues):
            for column in range(width):
                residues[node, column] = arriving[column]
        for column in range(width):
            own[column] += step * arriving[column]
            largest[column] = max(largest[column], abs(arriving[column]))
            arriving[column] = 0.0


def sweep(
    query: QueryState, block: ColumnBlock, moving: bool = True, residues: Array | None = None
) -> Array:
    """Make one sweep, and return each column's largest residue: exact only if y is not `moving`."""
    alpha, graph = query.system.alpha, query.index.graph
    # Young's factor. Over-relaxation is sure to converge only where the matrix is symmetric.
    omega = 1.0 if graph.directed else 2 / (1 + math.sqrt(1 - (1 - max(alpha, _LEAST_ALPHA)) ** 2))
    work = np.empty((2, len(block.scale)))
    arrays = block.start, block.values, work[:0] if residues is None else residues
    _sweep(query.system, arrays, omega if moving else 0.0, work)
    query.cancel.check()
    return work[0] / alpha


def solve(query: QueryState, block: ColumnBlock, goal: Array) -> float:
    """Take each column to its `goal` if rounding allows. Return the bound, in the user's units."""
    assert query.normalisers is not None
    alpha, normaliser_error = query.system.alpha, query.normalisers.error
    noise = rounding(alpha, float(query.index.graph.degree.max()))
    allowed = np.maximum(goal * (1 - normaliser_error) - normaliser_error, 3 * rounding(alpha))
    errors = np.full(len(goal), np.inf)
    least_alpha = _LEAST_DIRECTED_ALPHA if query.index.graph.directed else _LEAST_ALPHA
    if len(goal) >= _LEAST_COLUMNS and alpha >= least_alpha and 2 * noise < allowed.min():
        for left in reversed(range(_MOST_SWEEPS)):
            if (sweep(query, block) + noise <= allowed).all() or not left:
                errors = sweep(query, block, moving=False) + noise
                if (errors <= allowed).all():
                    break
    for column in np.flatnonzero(errors > allowed).tolist():
        errors[column] = _solve_column(query, block, column, allowed[column])
    errors[(block.low == 0) & (block.high == 0)] = -normaliser_error  # zeros are exact
    return float(((errors + normaliser_error) / (1 - normaliser_error) * block.scale).max())


def _solve_column(query: QueryState, block: ColumnBlock, column: int, allowed: float) -> float:
    """Solve one column with the Krylov solver, and return the bound on its error."""
    assert query.normalisers is not None
    # The solver takes no negative b. Π's rows sum to 1, so a shift of b shifts the answer alike.
    strength, shift = query.system.strength, min(block.low[column], 0)
    offset = shift * query.normalisers.sums
    query = replace(
        query, start=Seeds(query.all_nodes(), (block.start[:, column] - shift) * strength)
    )

    def prove(found: Approximation) -> Proof:
        error = largest_error(query, found)
        return Proof(error / allowed, error)

    guess = block.values[:, column] - offset if block.values[:, column].any() else 0.0
    found, proof = solver.solve(query, prove, guess * strength)
    block.values[:, column] = found.values / strength + offset
    return proof.error
