"""Reads the ids in an update to a bipartite graph as its edge file was read.

Such a graph's ids start with their kind, as in `user:1` and `item:4`, while the caller's own data
says `1` and `4`. In an edge, the position tells the kind, so the prefix is added. Anywhere else it
does not, so an id that lacks its prefix is refused, since it would name a stray node.
"""

from collections.abc import Sequence
from dataclasses import replace

from indexer.errors import InvalidInput
from indexer.graph.nodes import NodeId, NodeIds, plain_integer, shown
from indexer.updates.changes import EDGE_FIELDS, CheckedChanges, EdgeColumns

Prefixes = tuple[str, str]  # of sources and of targets, such as "user:" and "item:"


def with_prefixes(changes: CheckedChanges, ids: NodeIds, kinds: tuple[str, str]) -> CheckedChanges:
    """Return the changes with every id in full, or refuse one whose meaning is not clear."""
    prefixes = _prefixes(kinds)
    _check_in_full("delete_nodes", changes.delete_nodes, ids, prefixes, creates=False)
    for name, labels in (("unlabel", changes.unlabel), ("label", changes.label)):
        for label, nodes in labels.items():
            _check_in_full(f"{name}[{label!r}]", nodes, ids, prefixes, creates=name == "label")
    for name in EDGE_FIELDS:
        edges = getattr(changes, name)
        if edges and not all(_has_prefix(node, prefixes) for node in edges.sources + edges.targets):
            changes = replace(changes, **{name: _prefixed(name, edges, ids, prefixes)})  # type: ignore[arg-type]
    return changes


def depends_on_order(changes: CheckedChanges, kinds: tuple[str, str]) -> bool:
    """Tell whether changes from `with_prefixes` delete nodes or name one of a third kind.

    What a word without a prefix means depends on which nodes exist. So such changes must be read
    after all earlier ones are applied, and be applied before any later ones are read.
    """
    prefixes = _prefixes(kinds)
    lists = [*changes.label.values(), *changes.unlabel.values()]
    for name in EDGE_FIELDS:
        edges = getattr(changes, name)
        lists += edges.sources, edges.targets
    has_third_kind = not all(_has_prefix(node, prefixes) for nodes in lists for node in nodes)
    return has_third_kind or bool(changes.delete_nodes)


def _prefixes(kinds: tuple[str, str]) -> Prefixes:
    return f"{kinds[0]}:", f"{kinds[1]}:"


def _has_prefix(node: NodeId, prefixes: Prefixes) -> bool:
    return isinstance(node, str) and node.startswith(prefixes)


def _prefixed(name: str, edges: EdgeColumns, ids: NodeIds, prefixes: Prefixes) -> EdgeColumns:
    """Add prefixes to each edge that joins the first kind to the second, and leave the others."""
    sources = _as_kind(edges.sources, edges.targets, prefixes[0], ids, prefixes)
    targets = _as_kind(edges.targets, edges.sources, prefixes[1], ids, prefixes)
    if None in sources or None in targets:
        as_written: list[NodeId] = []
        for place, ends in enumerate(zip(edges.sources, edges.targets, strict=True)):
            if sources[place] is None or targets[place] is None:
                sources[place], targets[place] = ends
                as_written += ends
        _check_in_full(name, as_written, ids, prefixes, creates=name != "delete")
    return EdgeColumns(sources, targets, edges.weights, edges.types)  # type: ignore[arg-type]


def _as_kind(
    nodes: list[NodeId], other_ends: list[NodeId], prefix: str, ids: NodeIds, prefixes: Prefixes
) -> list[NodeId | None]:
    """Return each id in full if it names a node of the kind `prefix`, and otherwise None."""
    in_full: list[NodeId | None] = []
    words = {}  # by position: text without a prefix, which may also be a node of a third kind
    for place, node in enumerate(nodes):
        if isinstance(node, str) and node.startswith(prefixes):
            in_full.append(node if node.startswith(prefix) else None)
        else:
            in_full.append(f"{prefix}{node}")
            if isinstance(node, str):
                words[place] = node
    if not words:
        return in_full

    found = ids.lookup([prefix + word for word in words.values()]).tolist()
    unknown = [place for place, number in zip(words, found, strict=True) if number < 0]
    found_as_written = ids.lookup([words[place] for place in unknown]).tolist() if unknown else []
    for place, number in zip(unknown, found_as_written, strict=True):
        # A caller who wrote the other end in full is taken to have written this one in full too.
        is_in_full = number >= 0 or ":" in words[place] or _has_prefix(other_ends[place], prefixes)
        if is_in_full and plain_integer(words[place]) is None:
            in_full[place] = None
    return in_full


def _check_in_full(
    name: str, nodes: Sequence[NodeId], ids: NodeIds, prefixes: Prefixes, creates: bool
) -> None:
    """Refuse an unknown id that is known with a prefix, or would become a node that is a number."""
    bare = [node for node in nodes if not _has_prefix(node, prefixes)]
    if not bare:
        return
    unknown = [node for node, number in zip(bare, ids.lookup(bare), strict=True) if number < 0]
    known_with = [ids.lookup([f"{prefix}{node}" for node in unknown]) >= 0 for prefix in prefixes]
    for place, node in enumerate(unknown):
        meant = [prefix for prefix, known in zip(prefixes, known_with, strict=True) if known[place]]
        if meant or (creates and plain_integer(node) is not None):
            choices = " or ".join(shown([f"{prefix}{node}"]) for prefix in meant or prefixes)
            ends = ", and the other end of its edge in full too" if name in EDGE_FIELDS else ""
            raise InvalidInput(
                f"{name}: this bipartite graph has no node {shown([node])}, since its ids start "
                f"with their kind: write {choices}{ends}"
            )
