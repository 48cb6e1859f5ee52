"""This module holds the report of how a file was read, and helpers for wording messages."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta


@dataclass
class ReadReport:
    """This records how a file was read. Text from the file is quoted, so it is safe to print."""

    format: list[str] = field(default_factory=list)
    encoding: str = ""
    columns: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the graph may not be the one meant
    labels: dict[str, int] = field(default_factory=dict)
    type_names: list[str] = field(default_factory=list)
    half_life: float | None = None  # seconds
    period: tuple[float, float] | None = None  # the times of the first and last events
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
        # A query adds up the edges of a pair's types, so a graph with types always has weights.
        kind = [
            "directed" if self.directed else "undirected",
            "weighted" if self.weighted or any(self.type_names) else "unweighted",
            "integer ids" if self.integer_ids else "text ids",
        ]
        rows = f"{counted(self.rows, 'row')}, {counted(self.repeats, 'repeated edge')}"
        if self.repeats and self.weighted:
            rows += " (weights added up)"
        elif self.repeats:
            rows += " (counted once; --count-repeats adds them up)"
        if self.zero_weights:
            rows += f", {self.zero_weights:,} of weight 0 (no edge)"
        details = filter(None, dict.fromkeys([*self.format, self.encoding]))
        lines = [f"Format: {', '.join(details)}"]
        if self.columns:
            lines.append(f"Columns: {self.columns}")
        lines.append(f"Read: {rows}")
        size = f"{counted(self.nodes, 'node')}, {counted(self.edges, 'edge')}"
        lines.append(f"Graph: {size}; {', '.join(kind)}")
        if labels := [f"{quoted(name)} ({count:,})" for name, count in self.labels.items()]:
            lines.append(f"Labels: {some(labels)}")
        if types := [quoted(name) for name in self.type_names]:
            lines.append(f"Types: {some(types)} ({len(types):,} in all)")
        if self.half_life is not None:
            lines.append(
                f"Half-life: {timedelta(seconds=round(self.half_life))}".removesuffix(", 0:00:00")
            )
        if self.period:
            lines.append(f"Times: {_iso(self.period[0])} to {_iso(self.period[1])}")
        lines += [f"Note: {note}" for note in self.notes]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return lines


def _iso(seconds: float) -> str:
    moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return f"{moment.isoformat(timespec='seconds')}Z"


def some(items: list[str]) -> str:
    """Join the first few items with commas."""
    return ", ".join([*items[:8], "…"] if len(items) > 8 else items)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """Quote a value from a file for a message, cut short and with control characters escaped."""
    return repr(text[:60] + "…" if isinstance(text, str) and len(text) > 60 else text)
