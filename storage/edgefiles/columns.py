"""Which columns hold the source, the target and the weight."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.nodes import shown
from stackppr_server.storage.edgefiles.options import ReadOptions, quoted
from stackppr_server.storage.edgefiles.weights import is_number, looks_like_time

MAX_COLUMNS = 4096


def _end(words: str, number: str) -> re.Pattern[str]:
    node = "(?:node|vertex|id)"
    return re.compile(rf"{node}?(?:{words})(?:node|vertex)?(?:id|name)?|{node}(?:{number})(?:id)?")


# Names are compared in lower case, with only their letters and digits. Earlier pairs win.
_ENDS = [
    (_end("source|src", "1|a"), _end("target|tgt|trg|dst|dest|destination", "2|b")),
    (_end("from|origin|source", "1"), _end("to|dest|destination|sink", "2")),
    (re.compile("start(?:id|node)"), re.compile("end(?:id|node)")),
    (re.compile("quelle|von|origen|source"), re.compile("ziel|nach|destino|cible")),
]
_WEIGHTS = [
    re.compile(r"(?:edge)?weights?(?:int|long|float|double)?|gewicht|poids|peso"),
    re.compile(r"w|wt|value|count|strength"),
]
_NEVER_WEIGHT = re.compile(
    r".*(?:time|timestamp|date|year)|time.*|ts|t|day|epoch|(?:created|updated)(?:at)?"
    r"|(?:edge|row)?(?:id|key|index|label|type)|unnamed0"
)


@dataclass
class Columns:
    source: int
    target: int
    weight: int | None
    kind: int | None  # Gephi's Type: Directed or Undirected
    description: str

    @property
    def wanted(self) -> list[int]:
        return [c for c in (self.source, self.target, self.weight, self.kind) if c is not None]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _find(names: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [place for place, name in enumerate(names) if pattern.fullmatch(_key(name))]


def _known_ends(names: Sequence[str]) -> tuple[list[int], list[int]]:
    for source, target in _ENDS:
        if all(found := (_find(names, source), _find(names, target))):
            return found
    return [], []


def is_name(column: str | None) -> bool:
    return column is not None and not re.fullmatch(r"[0-9]{1,9}", str(column))


def is_known(name: str) -> bool:
    """Whether a name is that of a weight, or of something that is surely none."""
    return any(pattern.fullmatch(_key(name)) for pattern in (*_WEIGHTS, _NEVER_WEIGHT))


def names_ends(cells: Sequence[str], options: ReadOptions) -> bool:
    """Whether a row names the columns that were asked for, or else a source and a target."""
    cells = cells[:MAX_COLUMNS]
    asked = {_key(str(column)) for column in options.columns if is_name(column)}
    return len(cells) > 1 and (
        bool(asked and asked <= set(map(_key, cells))) or all(_known_ends(cells))
    )


def choose(
    names: Sequence[str] | None, sample: list[list[str]], options: ReadOptions, notes: list[str]
) -> Columns:
    """`sample` holds the first values of each column; `names` is None without a header."""
    table = _Table(names, sample)
    source, target, weight = (
        None if column is None else table.place(str(column), role)
        for column, role in zip(options.columns, ("source", "target", "weight"), strict=True)
    )
    settled = options.unweighted or weight is not None
    if source is None or target is None:
        source, target = table.ends(source, target, weight, settled)
    if len({source, target, weight}) < 3:
        raise InvalidInput("the source, the target and the weight must be different columns")
    others = [place for place in table.filled if place not in (source, target, weight)]
    kinds = [p for p in others if _key(table.names[p]) == "type" and table.is_direction(p)]
    others = [place for place in others if place not in kinds]
    if not settled:
        weight = table.weight(others, notes)
    roles = {"source": source, "target": target, "weight": weight}
    parts = [f"{role} = {table.label(place)}" for role, place in roles.items() if place is not None]
    if unused := [table.label(place) for place in others if place != weight]:
        parts.append(f"not used: {', '.join(unused[:8])}{', …' * (len(unused) > 8)}")
    return Columns(source, target, weight, next(iter(kinds), None), "; ".join(parts))


class _Table:
    def __init__(self, names: Sequence[str] | None, sample: list[list[str]]) -> None:
        self.headed, self.sample = names is not None, sample
        self.names = [*(names or []), *[""] * (len(sample) - len(names or []))]
        # Under a header, a column with no name is a row index or a stray separator.
        marks = self.names if self.headed else map(any, sample)
        self.filled = [place for place, mark in enumerate(marks) if mark]

    def label(self, place: int) -> str:
        return quoted(self.names[place]) if self.names[place] else f"column {place + 1}"

    def listing(self) -> str:
        if self.headed:
            return f"the columns are {shown(self.names, 12)}"
        return f"the first row is {shown([values[0] for values in self.sample], 12)}"

    def is_direction(self, place: int) -> bool:
        return all(value.lower() in ("directed", "undirected") for value in self.sample[place])

    def is_numeric(self, place: int) -> bool:
        return any(
            is_number(value) or _key(value) in ("nan", "inf") for value in self.sample[place]
        )

    def place(self, column: str, role: str) -> int:
        if not is_name(column) and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        found = [place for place, name in enumerate(self.names) if name == column]
        found = found or [
            p for p, name in enumerate(self.names) if _key(name) == _key(column) != ""
        ]
        if not found:
            raise InvalidInput(
                f"--{role}-column {quoted(column)} is neither a name in the header nor a number "
                f"from 1 to {len(self.names)}: {self.listing()}"
            )
        return self._only(found, role)

    def _only(self, found: list[int], role: str) -> int:
        if len(found) > 1:
            raise InvalidInput(
                f"{self.label(found[0])} and {self.label(found[1])} could both be the {role}: "
                f"pass --{role}-column {found[0] + 1} or --{role}-column {found[1] + 1}"
            )
        return found[0]

    def ends(
        self, source: int | None, target: int | None, weight: int | None, settled: bool
    ) -> tuple[int, int]:
        given = source, target, weight
        sources, targets = _known_ends(self.names)
        if sources and source not in targets and target not in sources:
            return (
                self._only(sources, "source") if source is None else source,
                self._only(targets, "target") if target is None else target,
            )
        # Where one end was named against the header, the other is what remains.
        weights = _find(self.names, _WEIGHTS[0])
        free = [
            place for place in sources + targets or self.filled if place not in (*given, *weights)
        ]
        needed = (source is None) + (target is None)
        if len(free) < needed:
            raise InvalidInput(f"an edge needs a source and a target, but {self.listing()}")
        if not self._ends_come_first(free[:needed], free[needed:], settled):
            raise InvalidInput(
                f"{self.listing()}: name the two ends with --source-column and --target-column"
            )
        source = free.pop(0) if source is None else source
        return source, free[0] if target is None else target

    def _ends_come_first(self, ends: list[int], spare: list[int], settled: bool) -> bool:
        """Whether the columns that follow look like a weight and a time, not like an end."""
        if self.headed and spare:
            if _NEVER_WEIGHT.fullmatch(_key(self.names[ends[0]])):
                return False
            spare = [place for place in spare if not is_known(self.names[place])]
            return len(spare) < 2 and all(map(self.is_numeric, spare))
        return len(spare) < 2 or (
            len(spare) == 2 and (settled or looks_like_time(self.sample[spare[1]]))
        )

    def weight(self, others: list[int], notes: list[str]) -> int | None:
        for pattern in _WEIGHTS:
            found = [place for place in _find(self.names, pattern) if place in others]
            if found and (pattern is _WEIGHTS[0] or self.is_numeric(found[0])):
                return self._only(found, "weight")
        others = [place for place in others if not is_known(self.names[place])]
        numeric = [place for place in others if self.is_numeric(place)]
        third = others[:1] == self.filled[2:3] and len(self.filled) in (3, 4)
        if not self.headed and third:
            return self._third(others)
        if numeric and len(self.filled) == 3:
            raise self._doubt(numeric[0], "may or may not be a weight")
        if numeric:
            notes.append("no column was taken as the weight; --weight-column names one")
        return None

    def _third(self, others: list[int]) -> int:
        """With no header, the custom is source, target, weight and perhaps a time."""
        place = others[0]
        if looks_like_time(self.sample[place]):
            raise self._doubt(place, "looks like a time, not a weight")
        if not self.is_numeric(place):
            raise InvalidInput(
                f"{self.label(place)} holds {quoted(self.sample[place][0])}, which is no weight: "
                "pass --unweighted to leave it out, or name the --source-column and --target-column"
            )
        if others[1:] and not looks_like_time(self.sample[others[1]]):
            raise self._doubt(place, "may or may not be a weight")
        return place

    def _doubt(self, place: int, why: str) -> InvalidInput:
        return InvalidInput(
            f"{self.label(place)} ({shown(self.sample[place][:2])}, …) {why}: "
            f"pass --weight-column {place + 1} or --unweighted"
        )
