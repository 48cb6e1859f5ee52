"""Whether the first row of a file with no header is an edge, judged once all ids are known."""

import numpy as np

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import plain_integer
from storage.edgefiles.meaning.shapes import ENOUGH_ROWS
from storage.edgefiles.options import ReadReport
from storage.edgefiles.rows import SAMPLE_ROWS
from storage.edgefiles.text import sniff
from storage.edgefiles.text.sniff import Row
from storage.edgefiles.weights import is_number


def check(first: Row, sample: list[list[str]], edges: EdgeList, report: ReadReport) -> None:
    """`sample` holds the first values of each column."""
    _check_counts(first, edges, report)
    recurs = any(values[0] in values[1:] for values in sample if values[0])  # as no name does
    if edges.ids.integer or recurs or len(edges.sources) < 2:
        return
    if _stands_alone(edges):
        raise sniff.header_or_edge(first)
    if first.cells[:2] in (["u", "v"], ["i", "j"], ["x", "y"]) and not sample[0][1].islower():
        report.warnings.append(taken_as_edge(first, "names the columns"))


def taken_as_edge(row: Row, other: str) -> str:
    return f"line {row.line} was taken as an edge. If it {other}, pass --skip-lines {row.line}"


def _check_counts(first: Row, edges: EdgeList, report: ReadReport) -> None:
    """Some lists open with their numbers of nodes and edges, or of rows, columns and entries."""
    ids, below = edges.ids, len(edges.sources) - 1
    n, m, entries = (plain_integer(cell) or 0 for cell in [*first.cells, ""][:3])
    if ids.integer and below >= ENOUGH_ROWS and m == below and 0 <= len(ids) - n <= 2:
        raise InvalidInput(
            f"line {first.line} could be an edge, or the numbers of nodes and edges: "
            f"pass --no-header or --skip-lines {first.line}"
        )
    shape = ids.integer and entries == below > 1 and max(n, m) == ids.array[-1]
    # The count may be of arcs where the rows are edges, or the other way round.
    counts = below > 1 and m in (below, below / 2, 2 * below) and n >= len(ids) - 2 > 0
    if shape or counts:
        exact = m == below and (n >= len(ids) - 1 or not ids.integer)
        said = report.warnings if shape or exact or below >= ENOUGH_ROWS else report.notes
        said.append(taken_as_edge(first, "gives the numbers of nodes and edges"))


def _stands_alone(edges: EdgeList) -> bool:
    """Whether the first edge's ids are met nowhere else, and are unlike the others."""
    ends = np.array([edges.sources[0], edges.targets[0]])
    if np.isin(edges.sources[1:], ends).any() or np.isin(edges.targets[1:], ends).any():
        return False
    first = [str(name) for name in edges.ids.names(ends)]
    below = np.concatenate([edges.sources[1:SAMPLE_ROWS], edges.targets[1:SAMPLE_ROWS]])
    others = [str(name) for name in edges.ids.names(below)]
    if any(map(is_number, first)) or all(len(name) == 1 for name in first + others):
        return False
    if len(edges.sources) > 10 and [name[-1] for name in first] == ["1", "2"]:
        return len(set(others)) < len(others)
    return not {sniff.stem(name) for name in first} & {sniff.stem(name) for name in others}
