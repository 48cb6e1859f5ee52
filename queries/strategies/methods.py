"""This module lists the named methods, which `docs/methods.md` describes.

Each is a push, a sampler and an optional refinement by power iteration, so a new one is a row here.
"""

from dataclasses import dataclass, replace
from functools import partial

from indexer.errors import InvalidMethod
from queries.kernels.push import ResidueScaling
from queries.strategies.samplers import Sampler
from queries.strategies.samplers.forests import (
    Estimator,
    by_degree,
    by_neighbours,
    by_root,
    forests,
)
from queries.strategies.samplers.walk_counts import WalkOptions
from queries.strategies.samplers.walks import WalkSampler


@dataclass(frozen=True)
class Method:
    """Says which parts a named method is made of, and which queries it answers."""

    sampler: Sampler | None = None  # None for those that draw nothing
    push: ResidueScaling | None = None
    dense_push: bool = True  # a wide push may switch to passes over all nodes, as PowerPush does
    refine: bool = False  # power iterations follow
    rounds: int = 1  # each later round samples the residue of the one before
    independent: WalkOptions | None = None  # the walks that prove `epsilon`; else the solver does
    from_sources: bool = True
    to_target: bool = False
    undirected_only: bool = False
    if_directed: "Method | None" = None  # the form that it takes on a directed graph
    if_target: "Method | None" = None  # the form that it takes to a target


def _walks(walk_options: WalkOptions, smooth: bool = False, balanced: bool = True) -> Method:
    sampler = WalkSampler(walk_options, smooth, balanced)
    return Method(sampler, independent=walk_options._replace(visits=False))


def _forests(estimator: Estimator, indexed: bool = False) -> Method:
    sampler = partial(forests, estimator=estimator, indexed=indexed)
    return Method(sampler, undirected_only=estimator is by_degree)


def _backward(method: Method) -> Method:
    return replace(method, push=ResidueScaling.STRENGTH, from_sources=False, to_target=True)


_MC = _walks(WalkOptions(pruned=False))
_ROOT = _forests(by_root)
_DEGREE = _forests(by_degree)
_STORED_ROOT = _forests(by_root, indexed=True)
_STORED_DEGREE = _forests(by_degree, indexed=True)
_SMOOTHED = _forests(by_neighbours, indexed=True)
# These add progressive rounds, a push with one threshold for all nodes, or PowerPush to a method.
_PROGRESSIVE = partial(replace, refine=True, rounds=3, independent=None)
_FLAT = partial(replace, push=ResidueScaling.FLAT, dense_push=False)
_POWER = partial(replace, push=ResidueScaling.DEGREE)

METHODS: dict[str, Method] = {
    "solver": Method(to_target=True),
    "push": Method(to_target=True),
    "sweeps": Method(to_target=True),
    "stackindex": replace(
        _SMOOTHED,
        push=ResidueScaling.DEGREE,
        to_target=True,
        undirected_only=False,
        if_target=_backward(_SMOOTHED),
        if_directed=_POWER(_STORED_ROOT, refine=True, if_target=_backward(_STORED_ROOT)),
    ),
    "fora": _POWER(_walks(WalkOptions(visits=True), smooth=True)),
    "fora+": _POWER(_walks(WalkOptions(stored=True), smooth=True, balanced=False)),
    "speedppr": _POWER(_walks(WalkOptions(), balanced=False)),
    "foral": _FLAT(_ROOT),
    "foralv": _FLAT(_DEGREE),
    "foralv+": _FLAT(_STORED_DEGREE),
    "speedl": _POWER(_ROOT),
    "speedlv": _POWER(_DEGREE),
    "speedlv+": _POWER(_STORED_DEGREE),
    "backl": _backward(_ROOT),
    "backlv": _backward(_DEGREE),
    "mc": _MC,
    "mcf": _ROOT,
    "mcfv": _DEGREE,
    "pw": replace(_MC, refine=True),
    "pf": replace(_ROOT, refine=True),
    "pfv": replace(_DEGREE, refine=True),
    "ppw": _PROGRESSIVE(_MC),
    "ppf": _PROGRESSIVE(_ROOT),
    "ppfv": _PROGRESSIVE(_DEGREE),
}


def valid_methods(directed: bool, to_target: bool) -> list[str]:
    """List the names of the methods that fit this kind of graph and query."""
    return [
        name
        for name, method in METHODS.items()
        if (method.to_target if to_target else method.from_sources)
        and not (directed and method.undirected_only)
    ]


def resolve(name: str, directed: bool, to_target: bool) -> Method:
    """Return the form of a method that fits this graph and query, or raise `InvalidMethod`."""
    method = METHODS.get(name)
    if method is None:
        why = "is unknown"
    elif not (method.to_target if to_target else method.from_sources):
        why = f"does not answer queries {'to a target' if to_target else 'from sources'}"
    elif directed and method.undirected_only:
        why = "needs an undirected graph"
    else:
        if directed and method.if_directed:
            method = method.if_directed
        if to_target and method.if_target:
            method = method.if_target
        return method
    valid = ", ".join(["auto", *valid_methods(directed, to_target)])
    raise InvalidMethod(f"method {name[:40]!r} {why}; valid here: {valid}")
