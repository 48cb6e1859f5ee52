"""A table's columns: finding the one that a flag names, and naming one in a message."""

from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from storage.edgefiles.meaning import names
from storage.edgefiles.meaning.shapes import Values
from storage.edgefiles.options import Reading, quoted
from storage.edgefiles.rows import Table


class Survey:
    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.options, self.report = table, reading.options, reading.report
        self.headed, self.values = table.names is not None, [Values(v) for v in table.sample]
        self.names = [*(table.names or []), *[""] * (len(table.sample) - len(table.names or []))]
        # Under a header, a column with no name is a row index or a stray separator.
        marks = self.names if self.headed else map(any, table.sample)
        self.filled = [place for place, mark in enumerate(marks) if mark]
        self.anonymous = all(names.fits(self.names[at], names.DEFAULT) for at in self.filled)

    def label(self, place: int) -> str:
        return quoted(self.names[place]) if self.names[place] else f"column {place + 1}"

    def _flag(self, role: str, place: int) -> str:
        return f"--{role}-column {repr(self.names[place]) if self.table.by_name else place + 1}"

    def _ends_flags(self, source: int, target: int) -> str:
        return f"{self._flag('source', source)} {self._flag('target', target)}"

    def _listing(self) -> str:
        if self.headed:
            return f"the columns are {shown(self.names, 12)}"
        return f"the first row is {shown([values[0] for values in self.table.sample], 12)}"

    def _place(self, column: str, role: str) -> int:
        numbered = not names.is_name(column) and not (self.table.by_name and column in self.names)
        if numbered and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        found = [place for place, name in enumerate(self.names) if name == column]
        found = found or [
            p for p, name in enumerate(self.names) if names.key(name) == names.key(column) != ""
        ]
        if not found:
            raise InvalidInput(
                f"--{role}-column {quoted(column)} is neither a name in the header nor a number "
                f"from 1 to {len(self.names)}: {self._listing()}"
            )
        return self._only(found, role)

    def _only(self, found: list[int], role: str) -> int:
        if len(found) > 1:
            raise InvalidInput(
                f"{self.label(found[0])} and {self.label(found[1])} could both be the {role}: "
                f"pass {self._flag(role, found[0])} or {self._flag(role, found[1])}"
            )
        return found[0]

    def _is_entity(self, place: int) -> bool:
        return names.is_entity(self.names[place])

    def _set_aside(self, places: list[int]) -> None:
        self.filled = [place for place in self.filled if place not in places]
