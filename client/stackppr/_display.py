"""Draws tables, plots and progress bars for terminals and notebooks, with node names as text."""

import html
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

MOST_ROWS, MOST_COLUMNS, _WIDEST = 20, 8, 40


class Route(NamedTuple):
    """Holds the nodes of a path for one cell, in which each name is cut short by itself."""

    nodes: Sequence[Any]


class Table(NamedTuple):
    """Holds the first rows of a result for display. `total` counts all of its rows."""

    title: str
    header: Sequence[Any]
    rows: Sequence[Sequence[Any]]  # the first few; floats go right, the rest left
    total: int

    def text(self) -> str:
        """Return the table as aligned plain text."""
        cells = [[_cell(value) for value in row] for row in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        right = [isinstance(value, float) for value in (self.rows or [self.header])[0]]
        lines = [self.title]
        for row in cells if self.rows else ():
            pads = (" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
            parts = (p + c if r else c + p for c, p, r in zip(row, pads, right, strict=True))
            lines.append("  ".join(parts).rstrip())
        return "\n".join([*lines, *self._rest()])

    def html(self) -> str:
        """Return the table as HTML."""

        def line(tag: str, values: Sequence[Any]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(_cell(v))}</{tag}>' for v in values)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"
        rest = "".join(f"<p>{text}</p>" for text in self._rest())
        # The classes keep a notebook from setting a name with dollar signs as a formula.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p>{html.escape(self.title)}</p>{table}{rest}</div>"

    def _rest(self) -> list[str]:
        more = self.total - len(self.rows)
        return [f"... and {more:,} more"] if more else []


def plot_scores(axes: Any, nodes: Sequence[Any], scores: Any, style: dict[str, Any]) -> None:
    """Draw a horizontal bar for each node on matplotlib axes, with the first at the top."""
    places = range(len(nodes))
    axes.barh(places, scores, **style)
    # Without parse_math, a name with dollar signs would be set as a formula.
    axes.set_yticks(places, [_cell(node) for node in nodes], parse_math=False)
    axes.set_ylim(max(len(nodes), 1) - 0.4, -0.6)
    axes.set_xlim(left=0)
    axes.set_xlabel("score")


def show_progress(title: str, share: float, end: str | None = None) -> None:
    """Redraw a progress bar on stderr. If `end` is given, it is printed and ends the line."""
    line = f"\r{title} [{'#' * round(30 * share):.<30}] {share:4.0%}"
    print(line, end=f" {end}\n" if end else "", file=sys.stderr, flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, Route):
        nodes = value.nodes
        if len(nodes) > MOST_COLUMNS:
            nodes = [*nodes[: MOST_COLUMNS - 2], "...", nodes[-1]]
        return " > ".join(map(_cell, nodes))
    if isinstance(value, float):
        return f"{value:.6f}" if value == 0 or 1e-4 <= abs(value) < 1e6 else f"{value:.2e}"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)[: _WIDEST + 1])
    return text if len(text) <= _WIDEST else text[: _WIDEST - 3] + "..."


def _width(text: str) -> int:
    """Return the number of terminal columns that the text takes."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)
