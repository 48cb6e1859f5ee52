"""The backend behind `nx.pagerank(G, backend="stackppr")`. NetworkX calls the public functions."""

import inspect
import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from stackppr._networkx_graph import Converted, weights_of

_LEAST_RESTART = 1e-5
_ROUNDING = 2e-14  # over the restart probability: ten times the least error that can be proved

Weights = Mapping[Hashable, float]


def pagerank(
    G: Converted,
    alpha: float = 0.85,
    personalization: Weights | None = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    nstart: Weights | None = None,
    weight: Hashable = "weight",
    dangling: Weights | None = None,
) -> dict[Hashable, float]:
    if not G.numbers:
        return {}
    seeds = None if personalization is None else G.vector(personalization)
    if seeds is not None and not seeds.any():
        raise ZeroDivisionError("personalization gives no node of the graph a weight above 0")
    if max_iter < 1:
        raise nx.PowerIterationFailedConvergence(max_iter)
    damping, weighted = float(alpha), weight is not None

    def solve(seeds: np.ndarray | None, error: float) -> np.ndarray:
        tolerance = min(max(error, _ROUNDING / (1 - damping)), 1.0)
        return G.scores(weighted, seeds, damping, tolerance)

    if dangling is None or not (dead_ends := G.dead_ends(weighted)).any():
        scores = solve(seeds, tol)
    else:
        # A walk stops before it leaves any dead end, or else is from then on a walk from
        # `dangling`. The chance of the first magnifies an error by up to 1 / (1 − damping).
        before, after = (solve(each, tol * (1 - damping)) for each in (seeds, G.vector(dangling)))
        stops = (1 - damping) / (1 - damping + damping * before[dead_ends].sum())
        scores = stops * before + (1 - stops) * after
    return dict(zip(G.numbers, scores.tolist(), strict=True))


_SIGNATURE = inspect.signature(pagerank)


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """True, or the reason why not."""
    if name != "pagerank":
        return "only pagerank is implemented"
    bound = _SIGNATURE.bind(*args, **kwargs)
    bound.apply_defaults()
    given = bound.arguments
    graph, alpha, tol, dangling = given["G"], given["alpha"], given["tol"], given["dangling"]
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 1 - _LEAST_RESTART):
        return f"alpha must be from 0 to {1 - _LEAST_RESTART}"
    # NetworkX itself asks for len(G) × tol, which is the bound where tol is past proving.
    least = _ROUNDING / (1 - float(alpha)) ** (1 if dangling is None else 2) / max(len(graph), 1)
    if not (isinstance(tol, Real) and float(tol) >= least):
        return f"a tol below {least:.1g} cannot be proved in double precision"
    for field in ("personalization", "dangling"):
        if given[field] is not None and not _are_weights(given[field]):
            return f"{field} must map nodes to finite numbers that are not negative"
    if dangling is not None and not any(w and node in graph for node, w in dangling.items()):
        return "dangling gives no node of the graph a weight above 0"
    return _can_weigh(graph, given["weight"])


def _are_weights(weights: Any) -> bool:
    try:
        return all(0 <= float(weight) < math.inf for _, weight in weights.items())
    except (AttributeError, TypeError, ValueError, OverflowError):
        return False


def _can_weigh(graph: nx.Graph, attribute: Hashable) -> bool | str:
    """This reads every edge, so a yes is kept for as long as NetworkX keeps the conversion."""
    if callable(attribute):
        return "weight must name an attribute"
    cache = getattr(graph, "__networkx_cache__", None)
    checked = set() if cache is None else cache.setdefault("stackppr weights", set())
    if attribute is not None and attribute not in checked:
        try:
            weights_of(graph, attribute)
        except NotImplementedError as reason:
            return str(reason)
        checked.add(attribute)
    return True


def convert_from_nx(
    graph: nx.Graph, edge_attrs: Mapping[Hashable, Any] | None = None, **_: Any
) -> Converted:
    return Converted(graph, next(iter(edge_attrs or ()), None))


def convert_to_nx(result: Any, **_: Any) -> Any:
    """No function here gives a graph."""
    return result
