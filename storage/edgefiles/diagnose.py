"""This module warns when the shape of a graph suggests that its two ends are different kinds."""

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.edges import EdgeList
from storage.edgefiles.ids import endpoint_masks
from storage.edgefiles.options import ReadContext

_FEW_IDS = 50  # so few can form any pattern by chance, and get a note instead of a warning


def warn_of_shared_numbers(edges: EdgeList, context: ReadContext) -> None:
    """Warn if the two ends seem to be numbered separately, as users and items usually are.

    The evidence is that both ends count from the same first number, 0 or 1, and that one end uses
    nearly every number up to its last, while the other goes on well beyond that. The ends of an
    ordinary graph draw on one range of numbers. A tree that is numbered from its root fits all that
    too, but its edges all lead to higher numbers.
    """
    options = context.options
    if options.kinds or options.same_ids or not edges.ids.integer or not len(edges.sources):
        return
    ends = (edges.ids.array[mask] for mask in endpoint_masks(edges))
    short, long = sorted(ends, key=np.max)
    first = int(short.min())
    span = int(short.max()) - first + 1
    same_start = first in (0, 1) and abs(int(long.min()) - first) <= span // 10
    filled = len(short) >= 0.9 * span
    goes_beyond = np.count_nonzero(long > short.max()) >= 0.05 * span
    unordered = (edges.sources >= edges.targets).any() and (edges.sources <= edges.targets).any()
    if same_start and filled and goes_beyond and unordered:
        messages = context.report.warnings if span >= _FEW_IDS else context.report.notes
        messages.append(
            f"the two ends seem to be numbered separately, up to {short.max()} and up to "
            f"{long.max()}, but a number was taken to mean the same node at both: pass "
            "--bipartite user,item if they are two kinds of thing, or else --same-ids"
        )


def warn_of_one_step_walks(edges: EdgeList, context: ReadContext, kinds: str = "user,item") -> None:
    """Warn if a graph is directed only by default, and no edge leads to a node with an edge out.

    `kinds` is the value to suggest for --bipartite.
    """
    options = context.options
    if not edges.directed or options.directed or options.undirected or options.kinds:
        return
    sources, targets = endpoint_masks(edges)
    if (sources & targets).any():
        return
    # Unless both ends branch, walks that went both ways would find no new target either.
    nodes = len(edges.ids)
    if _branches(edges.sources, edges.targets, nodes) and _branches(
        edges.targets, edges.sources, nodes
    ):
        context.report.warnings.append(
            "no target has an edge of its own, so every walk ends after one step and nothing new "
            f"is recommended: pass --bipartite {kinds} if the ends are two kinds of thing, "
            "--undirected to let walks go back, or --directed if this is what you meant"
        )


def _branches(starts: Array, ends: Array, nodes: int) -> bool:
    """Tell whether some node in `starts` is joined to two different nodes in `ends`."""
    some_end = np.zeros(nodes, np.uint32)
    some_end[starts] = ends
    return bool((some_end[starts] != ends).any())
