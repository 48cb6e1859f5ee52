"""This module holds the report of how a file was read, and helpers for wording messages."""

from dataclasses import dataclass, field


@dataclass
class ReadReport:
    """This records how a file was read. Text from the file is quoted, so it is safe to print."""

    format: list[str] = field(default_factory=list)
    encoding: str = ""
    columns: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the graph may not be the one meant
    labels: dict[str, int] = field(default_factory=dict)
    nodes: int = 0
    edges: int = 0
    rows: int = 0
    repeats: int = 0
    zero_weights: int = 0
    directed: bool = True
    weighted: bool = False
    integer_ids: bool = True

    def lines(self) -> list[str]:
        """Return the report as the lines that the user sees."""
        kind = [
            "directed" if self.directed else "undirected",
            "weighted" if self.weighted else "unweighted",
            "integer ids" if self.integer_ids else "text ids",
        ]
        rows = f"{counted(self.rows, 'row')}, {counted(self.repeats, 'repeated edge')}"
        if self.repeats and self.weighted:
            rows += " (weights added up)"
        elif self.repeats:
            rows += " (counted once; --count-repeats adds them up)"
        if self.zero_weights:
            rows += f", {self.zero_weights:,} of weight 0 (no edge)"
        labels = [f"{quoted(name)} ({count:,})" for name, count in self.labels.items()]
        return [
            f"Format: {', '.join(filter(None, dict.fromkeys([*self.format, self.encoding])))}",
            *([f"Columns: {self.columns}"] if self.columns else []),
            f"Read: {rows}",
            f"Graph: {counted(self.nodes, 'node')}, {counted(self.edges, 'edge')}; "
            + ", ".join(kind),
            *([f"Labels: {some(labels)}"] if labels else []),
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def some(items: list[str]) -> str:
    """Join the first few items with commas."""
    return ", ".join([*items[:8], "…"] if len(items) > 8 else items)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """Quote a value from a file for a message, cut short and with control characters escaped."""
    return repr(text[:60] + "…" if isinstance(text, str) and len(text) > 60 else text)
