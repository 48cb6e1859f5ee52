"""This module gives nodes their labels, and keeps the two kinds of a bipartite graph apart."""

import re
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
from storage.edgefiles.report import ReadReport, quoted
from storage.edgefiles.table import matches

# An id such as `genre:a` seems to state a kind. A URL or a title such as "Dune: Part Two" does not.
_PREFIX = r"^[A-Za-z_][\w-]*:[^\s/]"
_PREFIXED_AGAIN = "although it seems to have a prefix already"


def prefixed(kind: str | pa.Array, ids: pa.Array) -> pa.Array:
    """Return the ids in the form `kind:id`."""
    kinds = pa.scalar(kind, "large_string") if isinstance(kind, str) else as_text(kind)
    return pc.binary_join_element_wise(kinds, as_text(ids), pa.scalar(":", "large_string"))


def of_kind(ids: pa.Array, *kinds: str) -> Array:
    """Return a mask of the ids that start with the prefix of any of these kinds."""
    found = [pc.starts_with(as_text(ids), f"{kind}:") for kind in kinds]
    return np.any([each.to_numpy(zero_copy_only=False) for each in found], axis=0)


def split_kinds(
    edges: EdgeList,
    kinds: tuple[str, str],
    report: ReadReport,
    sides: tuple[Array, Array] | None = None,
) -> EdgeList:
    """Prefix the sources with the first kind, and the targets with the second.

    An id that already has its prefix keeps it. `sides` masks the nodes of each kind, if they are
    not simply the sources and the targets.
    """
    ids = as_text(as_arrow(edges.ids))
    if of_kind(ids, *kinds).all():
        return replace(edges, kinds=kinds)
    sides = sides or endpoint_masks(edges)
    kept = _already_prefixed(ids, kinds, sides, report)
    if not edges.directed and (both := np.flatnonzero(sides[0] & sides[1] & ~kept)).size:
        raise InvalidInput(
            f"the graph is undirected and has {shown(edges.ids.names(both))} at both ends, so "
            "their kind is unknown: give each node the attribute 'bipartite', 0 or 1"
        )
    if (lone := np.flatnonzero(~(sides[0] | sides[1] | kept))).size:
        raise _no_kind(edges.ids.names(lone), kinds)
    spelled = [pc.if_else(kept, ids, prefixed(kind, ids)) for kind in kinds]
    return replace(renamed(edges, sides, [*spelled, ids]), kinds=kinds)


def _already_prefixed(
    ids: pa.Array, kinds: tuple[str, str], sides: tuple[Array, Array], report: ReadReport
) -> Array:
    """Return a mask of the ids that state their kind, and warn where that is unclear.

    `genre:a` is a node of a third kind if the ids around it are written with their kinds too.
    Otherwise it may be an item's own id, as `spotify:track:7` is, and so it is not in the mask.
    """

    def first(mask: Array) -> str:
        return str(ids[int(mask.argmax())].as_py())

    members = [of_kind(ids, kind) for kind in kinds]
    declared = members[0] | members[1]
    other_prefix = matches(ids, _PREFIX) & ~declared
    bare = ~(declared | other_prefix)
    third_kind = other_prefix & ~(sides[0] | sides[1])
    if members[0].any() and members[1].any() and not bare.any():
        third_kind = other_prefix
    for side in sides:
        if (declared & side).any() and not (bare & side).any():
            third_kind = third_kind | (other_prefix & side)
    if third_kind.any():
        report.notes.append(f"ids such as {quoted(first(third_kind))} are of neither kind")
    for kind, side, opposite in zip(kinds, sides, members[::-1], strict=True):
        if (unclear := other_prefix & side & ~third_kind).any():
            report.warnings.append(_prefixed_again(kind, first(unclear)))
        if (opposite & side).any() and bare.any():
            report.warnings.append(
                f"{quoted(first(opposite & side))} stands among the {kind!r} nodes, and kept its "
                "own kind. Ids with no prefix took the kind of their column: if that is wrong, "
                "write every id with its prefix"
            )
    return declared | third_kind


def with_prefix(kind: str, node: object, kinds: tuple[str, str], report: ReadReport) -> str:
    """Prefix the id of a node whose kind the file gives in an attribute."""
    text = str(node)
    if text.startswith(f"{kind}:"):
        return text
    if text.partition(":")[0] in kinds:
        raise InvalidInput(
            f"the attribute 'bipartite' puts {quoted(text)} among the {kind!r} nodes"
        )
    if re.match(_PREFIX, text) and not any(_PREFIXED_AGAIN in each for each in report.warnings):
        report.warnings.append(_prefixed_again(kind, text))
    return f"{kind}:{text}"


def _prefixed_again(kind: str, node: str) -> str:
    return (
        f"{quoted(node)} became {quoted(f'{kind}:{node}')}, {_PREFIXED_AGAIN}. If it is a third "
        f"kind of node, write every id with its prefix, as in {quoted(f'{kind}:1')}"
    )


def _no_kind(nodes: list[int | str], kinds: tuple[str, str]) -> InvalidInput:
    either = " or ".join(repr(f"{kind}:{nodes[0]}")[:80] for kind in kinds)
    return InvalidInput(f"the kind of {shown(nodes)} is unknown: write ids such as {either}")


def with_kinds(ids: pa.Array, labels: pa.Array, edges: EdgeList, kind: int | None) -> pa.Array:
    """Prefix the ids in a table of nodes, for a bipartite graph.

    A node's kind comes from its id, from the column's name (`kind`), or from its label.
    """
    assert edges.kinds
    ids = as_text(ids)
    known = as_text(as_arrow(edges.ids))
    bare = pa.array(~of_kind(ids, *edges.kinds))
    if kind is not None:
        third_kind = pc.and_(pc.is_in(ids, known), pc.match_substring(ids, ":"))
        return pc.if_else(pc.and_not(bare, third_kind), prefixed(edges.kinds[kind], ids), ids)
    told = pc.and_(bare, pc.is_in(labels, pa.array(edges.kinds, labels.type)))
    rest = ids.filter(pc.and_not(bare, told))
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
