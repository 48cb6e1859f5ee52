"""Checks node ids, weights and seeds in the forms that users hold, and turns them into arrays."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from stackppr._errors import InvalidInput
from stackppr._id_lists import EncodedIds, encode_ids
from stackppr._wire import LONG, Fields

Node = int | str
Nodes = Iterable[Node]
Seeds = Nodes | Mapping[Any, float]


def _listed(values: Any, field: str) -> Any:
    """Return the values as a numeric vector if they are one, and otherwise as a list."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InvalidInput(f"{field} must be a list, not {repr(values)[:80]}")
    if not hasattr(values, "__array__"):
        return values if type(values) is list else list(values)
    array = np.asarray(values)
    if array.ndim != 1:
        raise InvalidInput(f"{field} must be a vector, not an array of shape {array.shape}")
    return array if array.dtype.kind in "iuf" else array.tolist()


def _is_ranking(value: Any) -> bool:
    return hasattr(type(value), "best_omitted")  # the module of `Ranking` imports this one


def _listed_ids(nodes: Any, field: str) -> Any:
    """Return ids as `_listed` does. A ranking stands for its nodes, though its array has scores."""
    return _listed(nodes.nodes if _is_ranking(nodes) else nodes, field)


def ids(nodes: Any, field: str) -> np.ndarray:
    """Return node ids as an int64 array if all are integers, and else as an array of strings."""
    nodes = _listed_ids(nodes, field)
    if isinstance(nodes, np.ndarray):
        if nodes.dtype.kind == "i":
            return nodes.astype(np.int64, copy=False)
        nodes = nodes.tolist()
    kinds = set(map(type, nodes))
    if kinds == {str}:
        return np.array(nodes, object)
    if kinds - {int, str}:
        nodes = [_id(node, field, place) for place, node in enumerate(nodes)]
        kinds = set(map(type, nodes))
    if str not in kinds:
        with suppress(OverflowError):
            return np.array(nodes, np.int64)
    return np.array([*map(str, nodes)], object)


def id_pairs(pairs: Any, field: str) -> list[list[Node]]:
    """Return (source, target) pairs as lists. A table or an array of two columns will do too."""
    if hasattr(pairs, "__array__"):
        pairs = np.asarray(pairs, object).tolist()
    ends: list[Any] = []
    for place, pair in enumerate(_listed(pairs, field)):
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InvalidInput(f"{field}[{place}] is {pair!r:.80}, not a (source, target) pair")
        ends.append([_id(node, field, place) for node in pair])
    return ends


def ids_to_send(nodes: Any, field: str) -> np.ndarray | EncodedIds:
    """Return ids for a binary request: as `ids` does, or as JSON for a long list of text."""
    nodes = _listed_ids(nodes, field)
    if isinstance(nodes, list) and len(nodes) >= LONG and (encoded := encode_ids(nodes)):
        return encoded
    return ids(nodes, field)


def _id(node: Any, field: str, place: int) -> Node:
    if isinstance(node, str):
        return str.__str__(node)
    if isinstance(node, int | np.integer) and not isinstance(node, bool):
        return int(node)
    if isinstance(node, float | np.floating) and node.is_integer() and abs(float(node)) < 2**53:
        return int(node)  # a table with weights turns its ids into floats
    raise InvalidInput(
        f"{field}[{place}] is {repr(node)[:80]}; a node id is a string or an integer"
    )


def numbers(values: Any, field: str) -> np.ndarray:
    """Return numbers as a float64 array. An error names the first value that is not one."""
    values = _listed(values, field)
    if isinstance(values, list) and set(map(type, values)) - {int, float}:
        for place, value in enumerate(values):
            if isinstance(value, str) or not (
                isinstance(value, Real) or hasattr(value, "__float__")
            ):
                raise InvalidInput(f"{field}[{place}] is {repr(value)[:80]}, not a number")
    return np.asarray(values, np.float64)


def seed_fields(seeds: Any, weights: Any, binary: bool = True) -> Fields:
    """Return the request fields that carry seeds: arrays for many, a list or dict for few."""
    if seeds is None:
        if weights is not None:
            raise InvalidInput("weights go with seeds, which are missing")
        return {}
    if weights is None:
        seeds, weights = _split(seeds)
    elif isinstance(seeds, Mapping):
        raise InvalidInput("seeds already has weights: give a list of nodes, or no weights")
    seeds = _listed_ids(seeds, "seeds")
    if binary and len(seeds) >= LONG:
        fields: Fields = {"seed_nodes": ids_to_send(seeds, "seeds")}
        if weights is not None:
            fields["seed_weights"] = _seed_weights(weights, seeds)
        return fields
    nodes = ids(seeds, "seeds").tolist()
    if weights is None:
        return {"seeds": nodes}
    totals: dict[Node, float] = {}
    for node, weight in zip(nodes, _seed_weights(weights, nodes).tolist(), strict=True):
        totals[node] = totals.get(node, 0) + weight
    return {"seeds": totals}


def _seed_weights(weights: Any, nodes: Any) -> np.ndarray:
    """Check that there is a finite weight of 0 or more for each node, and return them."""
    weights = numbers(weights, "weights")
    if len(weights) != len(nodes):
        raise InvalidInput(f"seeds has {len(nodes):,} nodes, but weights has {len(weights):,}")
    valid = (weights >= 0) & (weights < np.inf)
    if not valid.all():
        place = int(valid.argmin())
        node = _id(nodes[place], "seeds", place)
        raise InvalidInput(
            f"seeds: {node!r} weighs {weights[place]}; a weight is finite and not negative"
        )
    return weights


def _split(seeds: Any) -> tuple[Any, Any]:
    """Return the nodes of the seeds, and their weights or None."""
    if isinstance(seeds, Mapping):
        return seeds.keys(), seeds.values()
    if _is_ranking(seeds):
        return seeds.nodes, seeds.scores
    kind = getattr(getattr(seeds, "dtype", None), "kind", None)
    if hasattr(seeds, "iloc") and kind in ("i", "u"):
        raise InvalidInput(
            "seeds: a Series of integers could hold nodes or weights; pass series.to_numpy() for"
            " nodes, or series.to_dict() for weights by node"
        )
    if hasattr(seeds, "iloc") and kind == "f":
        return seeds.index, seeds
    if kind == "f":
        raise InvalidInput(
            "seeds names nodes; give a vector of weights as seeds=nodes, weights=..."
        )
    return seeds, None
