"""These are the solver's iterations: conjugate gradients, BiCGSTAB and Gauss–Seidel.

They solve (D − (1−α)·W) y = α·b, where y = v / strength, D holds the strengths and W the weights
of the arcs into each node. Each improves `y` in place until its residue has shrunk by about
`factor`, or for at most `sweeps` passes over the graph, and returns the passes that it made. None
is trusted: the solver computes the true residue afterwards.

The rows of `work` are 1/diagonal, the residue of `y`, and scratch. With `resume`, a Krylov
iteration takes `work` as its last run left it, since starting afresh would lose the directions
that it has found.
"""

import numpy as np

from indexer.compiler.kernel import Array, inline, kernel
from indexer.draws import fraction, mix
from queries.kernels.system import System, row_sum

Goals = tuple[float, int, bool]  # factor, sweeps, resume


@inline
def _size(system: System, node: int, change: float) -> float:
    """Return how much a change of y counts: as mass from sources, and as it is to a target."""
    return abs(change) * (1.0 if system.backward else float(system.strength[node]))


@kernel
def conjugate_gradients(system: System, y: Array, work: Array, goals: Goals, cancel: Array) -> int:
    """Run conjugate gradients, preconditioned by the diagonal, on an undirected graph.

    It takes 2 scratch rows.
    """
    alpha, rows, strength = system.alpha, system.gather, system.strength
    inverse, r, p, q = work[0], work[1], work[2], work[3]
    factor, sweeps, resume = goals
    rho = goal = 0.0
    for node in range(len(y)):
        if not resume:
            r[node] *= alpha
            p[node] = r[node] * inverse[node]
        rho += r[node] * (r[node] * inverse[node])
        goal += _size(system, node, r[node] * inverse[node]) * factor
    for sweep in range(1, sweeps + 1):
        curvature = 0.0
        for node in range(len(y)):
            q[node] = strength[node] * p[node] - (1 - alpha) * row_sum(rows, node, p)
            curvature += p[node] * q[node]
        if not curvature > 0 or cancel[0]:
            return sweep
        step = rho / curvature
        previous = rho
        rho = norm = 0.0
        for node in range(len(y)):
            y[node] += step * p[node]
            r[node] -= step * q[node]
            rho += r[node] * (r[node] * inverse[node])
            norm += _size(system, node, r[node] * inverse[node])
        keep = rho / previous
        for node in range(len(y)):
            p[node] = r[node] * inverse[node] + keep * p[node]
        if norm <= goal:
            return sweep
    return sweeps


@inline
def _relax(system: System, inverse: Array, y: Array, node: int, given: float) -> float:
    """Make one Gauss–Seidel step at a node, with `given` for α·b, and return the change."""
    arriving = (1 - system.alpha) * row_sum(system.gather, node, y)
    change = (given + arriving - system.strength[node] * y[node]) * inverse[node]
    y[node] += change
    return float(change)


@kernel
def gauss_seidel(system: System, y: Array, work: Array, goals: Goals, cancel: Array) -> int:
    """Run Gauss–Seidel, which is slow at a small α but always converges. It takes 1 scratch row."""
    inverse, r, correction = work[0], work[1], work[2]
    factor, sweeps, _ = goals
    goal = 0.0
    sweep = 0
    for node in range(len(y)):
        correction[node] = 0.0
        goal += _size(system, node, system.alpha * r[node] / system.strength[node]) * factor
    while sweep < sweeps and not cancel[0]:
        sweep += 1
        norm = 0.0
        for node in range(len(y)):
            change = _relax(system, inverse, correction, node, system.alpha * r[node])
            norm += _size(system, node, change)
        if norm <= goal:
            break
    for node in range(len(y)):
        y[node] += correction[node]
    return sweep


@inline
def _apply(system: System, inverse: Array, out: Array, spare: Array) -> None:
    """Compute out = (I − G)·spare, where G is a Gauss–Seidel sweep. This overwrites `spare`."""
    for node in range(len(out)):
        out[node] = -_relax(system, inverse, spare, node, 0.0)


@kernel
def bicgstab(system: System, y: Array, work: Array, goals: Goals, cancel: Array) -> int:
    """Run BiCGSTAB (van der Vorst, 1992), preconditioned by Gauss–Seidel, in 5 scratch rows."""
    inverse, r = work[0], work[1]
    p, v, t, spare, shadow = work[2], work[3], work[4], work[5], work[6]
    factor, sweeps, resume = goals
    rho = goal = 0.0
    if not resume:
        for node in range(len(y)):
            p[node] = 0.0
    for node in range(len(y)):
        if not resume:
            r[node] = spare[node] = _relax(system, inverse, p, node, system.alpha * r[node])
            # The usual shadow, the first residue, is so sparse that it breaks down at once.
            shadow[node] = _size(system, node, fraction(mix(np.uint64(0), node + 1)))
        rho += shadow[node] * r[node]
        goal += _size(system, node, r[node]) * factor
    sweep = 1
    while sweep < sweeps and not cancel[0]:
        sweep += 2
        _apply(system, inverse, v, spare)
        pivot = 0.0
        for node in range(len(y)):
            pivot += shadow[node] * v[node]
        if pivot == 0 or rho == 0:
            break
        step = rho / pivot
        for node in range(len(y)):
            r[node] = spare[node] = r[node] - step * v[node]
        _apply(system, inverse, t, spare)
        along = length = 0.0
        for node in range(len(y)):
            weighted = t[node] * _size(system, node, 1.0)
            along += weighted * r[node]
            length += weighted * t[node]
        damping = along / length if length > 0 else 0.0
        previous = rho
        rho = norm = 0.0
        for node in range(len(y)):
            y[node] += step * p[node] + damping * r[node]
            r[node] -= damping * t[node]
            rho += shadow[node] * r[node]
            norm += _size(system, node, r[node])
        if damping == 0:
            break
        keep = rho / previous * step / damping
        for node in range(len(y)):
            p[node] = spare[node] = r[node] + keep * (p[node] - damping * v[node])
        if not norm > goal:
            break
    return sweep
