"""What a user may say about a file, and what the reader says back."""

import codecs
import re
from dataclasses import dataclass, field
from typing import Literal

from stackppr_server.indexer.errors import InvalidInput

WHITESPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "space": WHITESPACE, "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a flag of `stackppr build` and a query parameter of PUT. None: find out."""

    undirected: bool = False
    directed: bool = False
    source_column: str | None = None
    target_column: str | None = None
    weight_column: str | None = None
    unweighted: bool = False
    header: bool | None = None
    skip_lines: int = 0
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    comments: str | None = None
    encoding: str | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        if self.undirected and self.directed:
            raise InvalidInput("give --undirected or --directed, not both")
        if self.unweighted and self.weight_column is not None:
            raise InvalidInput("give --weight-column or --unweighted, not both")
        if self.skip_lines < 0:
            raise InvalidInput(f"--skip-lines must be 0 or more, not {self.skip_lines}")
        if self.decimal not in (None, "point", "comma"):
            raise InvalidInput(f"--decimal is point or comma, not {self.decimal!r}")
        if (mark := self.separator) is not None and mark != "\t" and not _is_mark(mark):
            raise InvalidInput(
                f"--delimiter is {', '.join(DELIMITERS)} or one ASCII sign, not {self.delimiter!r}"
            )
        if self.comments not in (None, "none") and not _is_mark(self.comments or ""):
            raise InvalidInput(f"--comments is one ASCII sign or none, not {self.comments!r}")
        if self.encoding is not None and not _is_character_set(self.encoding):
            raise InvalidInput(f"--encoding: {self.encoding!r} is not a text encoding")

    @property
    def separator(self) -> str | None:
        names = DELIMITERS | {"\\t": "\t"}
        return None if self.delimiter is None else names.get(self.delimiter, self.delimiter)

    @property
    def columns(self) -> tuple[str | None, str | None, str | None]:
        return self.source_column, self.target_column, self.weight_column

    def is_directed(self, file_is_undirected: bool) -> bool:
        """A flag overrules what the file says of itself."""
        return self.directed or not (self.undirected or file_is_undirected)


def _is_character_set(name: str) -> bool:
    """Python's codecs include some that no file is saved in, and that take quadratic time."""
    try:
        "".encode(name)
        return not re.search("escape|idna|punycode", codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False


def _is_mark(text: str) -> bool:
    return len(text) == 1 and " " <= text <= "~" and text != '"' and not text.isalnum()


@dataclass
class ReadReport:
    """How a file was read. Text from the file is quoted, so it is safe to print."""

    format: list[str] = field(default_factory=list)
    encoding: str = ""
    columns: str = ""
    notes: list[str] = field(default_factory=list)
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
        return [
            f"Format: {', '.join(filter(None, [*self.format, self.encoding]))}",
            *([f"Columns: {self.columns}"] if self.columns else []),
            f"Read: {rows}",
            f"Graph: {counted(self.nodes, 'node')}, {counted(self.edges, 'edge')}; "
            + ", ".join(kind),
            *(f"Note: {note}" for note in self.notes),
        ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A value from the file, for a message: short, and with control characters spelled out."""
    return repr(text[:60] + "…" if isinstance(text, str) and len(text) > 60 else text)
