"""This module gives nodes their labels, and keeps the two kinds of a bipartite graph apart."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds, shown
from storage.edgefiles.ids import (
    as_arrow,
    as_text,
    endpoint_masks,
    numbered,
    renamed,
    renumbered,
)


def prefixed(kind: str | pa.Array, ids: pa.Array) -> pa.Array:
    """Return the ids in the form `kind:id`."""
    kinds = pa.scalar(kind, "large_string") if isinstance(kind, str) else as_text(kind)
    return pc.binary_join_element_wise(kinds, as_text(ids), pa.scalar(":", "large_string"))


def of_kind(ids: pa.Array, *kinds: str) -> Array:
    """Return a mask of the ids that start with the prefix of any of these kinds."""
    found = [pc.starts_with(as_text(ids), f"{kind}:") for kind in kinds]
    return np.any([each.to_numpy(zero_copy_only=False) for each in found], axis=0)


def split_kinds(
    edges: EdgeList, kinds: tuple[str, str], sides: tuple[Array, Array] | None = None
) -> EdgeList:
    """Sources become nodes of the first kind, and targets of the second, unless their ids say."""
    ids = as_text(as_arrow(edges.ids))
    if (marked := of_kind(ids, *kinds)).all():
        return replace(edges, kinds=kinds)
    sides = sides or endpoint_masks(edges)
    if not edges.directed and (both := np.flatnonzero(sides[0] & sides[1])).size:
        raise InvalidInput(
            f"the graph is undirected and has {shown(edges.ids.names(both))} at both ends, so "
            "their kind is unknown: give each node the attribute 'bipartite', 0 or 1"
        )
    if (lone := np.flatnonzero(~(sides[0] | sides[1] | marked))).size:
        raise _no_kind(edges.ids.names(lone), kinds)
    spelled = [
        ids if marked[side].all() else prefixed(kind, ids)
        for kind, side in zip(kinds, sides, strict=True)
    ]
    return replace(renamed(edges, sides, [*spelled, ids]), kinds=kinds)


def _no_kind(nodes: list[int | str], kinds: tuple[str, str]) -> InvalidInput:
    either = " or ".join(repr(f"{kind}:{nodes[0]}")[:80] for kind in kinds)
    return InvalidInput(f"the kind of {shown(nodes)} is unknown: write ids such as {either}")


def with_kinds(ids: pa.Array, labels: pa.Array, edges: EdgeList, kind: int | None) -> pa.Array:
    """Prefix the ids in a table of nodes, for a bipartite graph.

    A node's kind comes from its id, from the column's name (`kind`), or from its label.
    """
    assert edges.kinds
    ids = as_text(ids)
    bare = pa.array(~of_kind(ids, *edges.kinds))
    if kind is not None:
        return pc.if_else(bare, prefixed(edges.kinds[kind], ids), ids)
    told = pc.and_(bare, pc.is_in(labels, pa.array(edges.kinds, labels.type)))
    rest = ids.filter(pc.and_not(bare, told))
    known = as_text(as_arrow(edges.ids))
    for name in edges.kinds:
        if len(unclear := rest.filter(pc.is_in(prefixed(name, rest), known))):
            raise _no_kind(unclear.unique().to_pylist(), edges.kinds)
    return pc.if_else(told, prefixed(labels, ids), ids)


def node_list(
    ids: NodeIds, numbers: Array, labels: pa.Array, normalize_id: Callable[[str], str] = str
) -> EdgeList:
    """Make a graph with no edges, in which node `numbers[i]` has `labels[i]`, if not empty."""
    coded = as_text(labels).fill_null("").dictionary_encode()
    codes = coded.indices.to_numpy()
    found = dict[str, Array]()
    order = np.argsort(codes, kind="stable")
    groups = np.split(numbers[order], np.flatnonzero(np.diff(codes[order])) + 1)
    for name, members in zip(map(normalize_id, coded.dictionary.to_pylist()), groups, strict=False):
        if name:
            found[name] = np.union1d(found.get(name, members), members)
    return EdgeList(ids, labels=found)


def merged(edges: EdgeList, listed: EdgeList) -> EdgeList:
    """Add the nodes and labels of `listed` to `edges`."""
    if not len(listed.ids):
        return edges
    text = not (edges.ids.integer and listed.ids.integer)
    ids, (old, new) = numbered([as_arrow(edges.ids), as_arrow(listed.ids)], text)
    labels = {name: old[members] for name, members in edges.labels.items()}
    for name, members in listed.labels.items():
        labels[name] = np.union1d(labels.get(name, new[members]), new[members])
    return replace(renumbered(edges, ids, old, old), labels=labels)


def kind_labels(edges: EdgeList) -> dict[str, Array]:
    """Return the nodes of each kind in a bipartite graph, which have that kind as a label."""
    ids = as_arrow(edges.ids) if edges.kinds else None
    return {k: np.flatnonzero(of_kind(ids, k)).astype(np.uint32) for k in edges.kinds or ()}
