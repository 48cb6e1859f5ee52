"""This module defines the options for reading a file, and spells them for each interface."""

import codecs
import re
from dataclasses import dataclass, field
from typing import Literal, get_args, get_type_hints
from urllib.parse import quote

from indexer.errors import InvalidInput
from indexer.graph.recency import parse_half_life
from storage.edgefiles.limits import ReadLimits
from storage.edgefiles.report import ReadReport, quoted

WHITESPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "space": WHITESPACE, "pipe": "|"}
COMMENT_SIGNS = ("#", "%", "//", "```")
Layout = Literal["edges", "adjacency", "matrix", "counted", "edge_index", "metis"]


@dataclass(frozen=True)
class ReadOptions:
    """This holds what the user said about a file. None leaves the choice to the reader.

    Each field is a flag of `stackppr build`, a query parameter of PUT and a keyword of the client's
    `create`.
    """

    undirected: bool = False
    directed: bool = False
    source_column: str | None = None
    target_column: str | None = None
    weight_column: str | None = None
    type_column: str | None = None
    time_column: str | None = None
    half_life: str | None = None
    unweighted: bool = False
    count_repeats: bool = False
    header: bool | None = None
    skip_lines: int = 0
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    comments: str | None = None
    encoding: str | None = None
    member: str | None = None
    bipartite: str | None = None
    same_ids: bool = False
    drop_negative: bool = False
    drop_missing: bool = False
    text_ids: bool = False
    layout: Layout | None = None
    nodes: str | None = None  # a member of the archive, or a sheet; never a path
    id_column: str | None = None
    label_column: str | None = None
    label_separator: str | None = None

    def __post_init__(self) -> None:
        if self.undirected and self.directed:
            raise InvalidInput("give --undirected or --directed, not both")
        if self.unweighted and self.weight_column is not None:
            raise InvalidInput("give --weight-column or --unweighted, not both")
        if self.bipartite is not None and self.same_ids:
            raise InvalidInput("give --bipartite or --same-ids, not both")
        if self.kinds and not (
            re.fullmatch(r"[^,:]+,[^,:]+", ",".join(self.kinds)) and len(set(self.kinds)) == 2
        ):
            raise InvalidInput(
                "--bipartite takes two different names with no colon in them, as in "
                f"--bipartite user,item; not {quoted(self.bipartite)}"
            )
        if self.half_life is not None:
            parse_half_life(self.half_life)
        if self.layout not in (None, *get_args(Layout)):
            raise InvalidInput(f"--layout is one of {', '.join(get_args(Layout))}")
        if self.skip_lines < 0:
            raise InvalidInput(f"--skip-lines must be 0 or more, not {self.skip_lines}")
        if self.decimal not in (None, "point", "comma"):
            raise InvalidInput(f"--decimal is point or comma, not {self.decimal!r}")
        if (mark := self.separator) not in (None, "\t", "::") and not _is_mark(mark or ""):
            raise InvalidInput(
                f"--delimiter is {', '.join(DELIMITERS)}, :: or one ASCII sign, "
                f"not {self.delimiter!r}"
            )
        if self.comments not in (None, "none") and not _are_comment_signs(self.comments or ""):
            raise InvalidInput(f"--comments is up to 8 ASCII signs or none, not {self.comments!r}")
        if self.label_separator == "":
            raise InvalidInput("--label-separator is the text between two labels, or none")
        if self.encoding is not None and not _is_character_set(self.encoding):
            raise InvalidInput(f"--encoding: {self.encoding!r} is not a text encoding")

    @property
    def separator(self) -> str | None:
        """Return the delimiter itself, where the option may give its name."""
        names = DELIMITERS | {"\\t": "\t"}
        return None if self.delimiter is None else names.get(self.delimiter, self.delimiter)

    @property
    def comment_signs(self) -> tuple[str, ...]:
        """Return what a comment may start with. A space after a sign is part of it."""
        if self.comments is None:
            return COMMENT_SIGNS
        return () if self.comments == "none" else tuple(re.findall(r"(?://|.) ?", self.comments))

    @property
    def columns(self) -> dict[str, str]:
        """Return the column that was given for each role, such as `source`."""
        roles = ("source", "target", "weight", "type", "time")
        given = {role: getattr(self, f"{role}_column") for role in roles}
        return {role: str(column) for role, column in given.items() if column is not None}

    @property
    def half_life_seconds(self) -> float | None:
        """Return the half-life in seconds, if one was given."""
        return None if self.half_life is None else parse_half_life(self.half_life)

    @property
    def kinds(self) -> tuple[str, str] | None:
        """Return the two kinds of a bipartite graph."""
        if self.bipartite is None:
            return None
        source, _, target = self.bipartite.partition(",")
        return source.strip(), target.strip()

    def is_directed(self, file_is_undirected: bool = False) -> bool:
        """Tell whether the graph is directed. A flag overrules what the file says."""
        return self.directed or not (self.undirected or bool(self.kinds) or file_is_undirected)


def _is_character_set(name: str) -> bool:
    """Tell whether a codec is one that files are saved in. Some others take quadratic time."""
    try:
        "".encode(name)
        return not re.search("escape|idna|punycode", codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False


def _are_comment_signs(text: str) -> bool:
    return 0 < len(text) <= 8 and all(map(_is_mark, text))


def _is_mark(text: str) -> bool:
    return len(text) == 1 and " " <= text <= "~" and text != '"' and not text.isalnum()


@dataclass
class ReadContext:
    """This holds the options, limits and report of one read, and is passed to every reader."""

    options: ReadOptions
    limits: ReadLimits
    report: ReadReport = field(default_factory=ReadReport)
    of_nodes: bool = False  # it lists nodes and their labels, not edges


Spelling = Literal["url", "python"]

_SWITCHES = {
    name: hint in (bool, bool | None) for name, hint in get_type_hints(ReadOptions).items()
}
# A value that is not a number, a pair of kinds or one of these words stands in quotes.
_WORDS = "|".join([*DELIMITERS, *get_args(Layout), "point", "none"])
_FLAG = rf"--(no-)?([a-z]+(?:-[a-z]+)?)(?: ('[^']*'|\d+d?\b|\w+,\w+|(?:{_WORDS})\b))?"
_QUOTED_OR_FLAGS = re.compile(rf"""(?<!\w)(?:'[^']*'|"[^"]*"|({_FLAG}(?: {_FLAG})*))""")


def flags_in(message: str) -> set[str]:
    """Return the options whose flags a message names, outside any quoted text."""
    runs = (found[1] or "" for found in _QUOTED_OR_FLAGS.finditer(message))
    return {flag[2].replace("-", "_") for run in runs for flag in re.finditer(_FLAG, run)}


def spell_flags(message: str, spelling: Spelling) -> str:
    """Rewrite the command-line flags in a message as query parameters or Python keywords.

    For example, `--skip-lines 1 --no-header` becomes `skip_lines=1&header=false`.
    """

    def one(flag: re.Match[str]) -> str:
        negated = flag[1]
        name = flag[2].replace("-", "_")
        value = flag[3]
        if name not in _SWITCHES:
            return flag[0]
        if _SWITCHES[name]:
            return f"{name}={not negated if spelling == 'python' else str(not negated).lower()}"
        if value is None:
            return name
        text = value.strip("'")
        if spelling == "url":
            return f"{name}={quote(text, safe=',')}"
        if name == "bipartite":
            return f"{name}={tuple(text.split(','))!r}"
        return f"{name}={value if value.isdigit() else repr(text)}"

    def run(found: re.Match[str]) -> str:
        joint = ", " if spelling == "python" else "&"
        return joint.join(map(one, re.finditer(_FLAG, found[1]))) if found[1] else found[0]

    return _QUOTED_OR_FLAGS.sub(run, message)
