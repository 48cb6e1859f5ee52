"""Report."""

from dataclasses import dataclass, field


@dataclass
class ReadReport:
    """How a file was read. Text from the file is quoted, so it is safe to print."""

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
        kind = [
            "directed" if self.directed else "undirected",
            "weighted" if self.weighted else "unweighted",
            "integer ids" if self.integer_ids else "text ids",
        ]
        rows = f"{counted(self.rows, 'row')}, {counted(self.repeats, 'repeated edge')}"
        if self.repeats:
            rows += " (weights added up)" if self.weighted else " (counted once)"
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
    return ", ".join(items[:8]) + ", …" * (len(items) > 8)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A value from the file, for a message: short, and with control characters spelled out."""
    return repr(text[:60] + "…" if isinstance(text, str) and len(text) > 60 else text)
