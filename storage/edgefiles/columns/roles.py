"""This module assigns each column of a table its role: source, target, weight and so on."""

import re
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import shown
from storage.edgefiles.columns import names
from storage.edgefiles.columns.values import (
    ColumnSample,
    RoleGuess,
    guess_roles,
    other_layouts,
)
from storage.edgefiles.diagnose import warn_of_one_step_walks, warn_of_shared_numbers
from storage.edgefiles.ids import endpoint_masks
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted, some
from storage.edgefiles.table import InputTable
from storage.edgefiles.weights import are_dates, looks_like_time


class ColumnLookup:
    """This class finds the column that a flag refers to, and refers to columns in messages."""

    def __init__(self, table: InputTable, context: ReadContext) -> None:
        self.table = table
        self.context = context
        self.options = context.options
        self.report = context.report
        self.has_header = table.names is not None
        self.values = [ColumnSample(v) for v in table.sample]
        self.names = [*(table.names or []), *[""] * (len(table.sample) - len(table.names or []))]
        # Under a header, a column with no name is a row index or a stray separator.
        marks = self.names if self.has_header else map(any, table.sample)
        self.filled = [position for position, mark in enumerate(marks) if mark]
        self.default_names = all(names.fits(self.names[at], names.DEFAULT) for at in self.filled)

    def title(self, position: int) -> str:
        """Return a column's quoted name, or its number if it has no name."""
        return quoted(self.names[position]) if self.names[position] else f"column {position + 1}"

    def _flag(self, role: str, position: int) -> str:
        """Return the flag that would give this role to a column."""
        return (
            f"--{role}-column {repr(self.names[position]) if self.table.by_name else position + 1}"
        )

    def _ends_flags(self, source: int, target: int) -> str:
        return f"{self._flag('source', source)} {self._flag('target', target)}"

    def _listing(self) -> str:
        if self.has_header:
            return f"the columns are {shown(self.names, 12)}"
        return f"the first row is {shown([values[0] for values in self.table.sample], 12)}"

    def _position(self, column: str, role: str) -> int:
        """Find the column that a flag gives by its name, or by its number from 1."""
        numbered = not names.is_name(column) and not (self.table.by_name and column in self.names)
        if numbered and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        found = [position for position, name in enumerate(self.names) if name == column]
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
        """Return the one candidate for a role, or ask which of several is meant."""
        if len(found) > 1:
            raise InvalidInput(
                f"{self.title(found[0])} and {self.title(found[1])} could both be the {role}: "
                f"pass {self._flag(role, found[0])} or {self._flag(role, found[1])}"
            )
        return found[0]

    def _is_entity(self, position: int) -> bool:
        return names.is_entity(self.names[position])

    def _mark_unused(self, positions: list[int]) -> None:
        self.filled = [position for position in self.filled if position not in positions]


class _OtherSource(NamedTuple):
    """This is a column that may hold the edges' sources, although another is named `source`."""

    position: int
    flags: str
    signs: int  # how many pieces of evidence point to it


class EndpointFinder(ColumnLookup):
    """This class decides which two columns hold the ends of the edges."""

    _other_source: _OtherSource | None = None
    _other_ends = ""  # advice, if the ends were a guess

    def _ends(self, source: int | None, target: int | None, weight: int | None) -> tuple[int, int]:
        """Return the source and target columns. The arguments are those that flags gave."""
        given = source, target, weight
        sources, targets = names.known_ends(self.names)
        if sources and source not in targets and target not in sources:
            target = self._only(targets, "target") if target is None else target
            if source is None:
                source = self._only(sources, "source")
                self._look_for_other_source(source, target, weight)
            self._mark_unused([p for p in sources + targets if p not in (source, target, weight)])
            return source, target
        # Where one end was named against the header, the other is what remains.
        taken = (*given, *names.find(self.names, names.WEIGHTS[0]))
        free = [position for position in sources + targets or self.filled if position not in taken]
        needed = [source, target].count(None)
        sure = False
        if len(free) < needed:
            raise InvalidInput(f"an edge needs a source and a target, but {self._listing()}")
        if needed == 2:
            free, sure = self._ends_first(free)
        if not sure and not self._ends_come_first(free[:needed], free[needed:], weight):
            advice = "name the two ends with --source-column and --target-column"
            numbers = any(
                self.values[p].numbers for p in free[needed:] if p not in self.table.text_columns
            )
            settled = self.options.unweighted or weight is not None or len(taken) > len(given)
            if not self.table.frame or (numbers and not settled):
                raise InvalidInput(f"{self._listing()}: {advice}{other_layouts(self.table)}")
            self.report.warnings.append(
                f"the first columns were taken as the ends, or else {advice}"
            )
        source = free.pop(0) if source is None else source
        return source, free[0] if target is None else target

    def _look_for_other_source(self, source: int, target: int, weight: int | None) -> None:
        """Check whether the column named `source` may say where each row came from.

        In `drug,target,source` it names a database, and `drug` is the real source. The doubt is
        recorded here, and settled by `_check_other_source` once all rows are read.
        """
        explained = (
            *names.WEIGHTS,
            names.NEVER_WEIGHT,
            names.SIGNED,
            names.RELATION,
            names.FREE_TEXT,
        )
        sources = len(self.values[source].distinct)

        def outnumbers(position: int) -> bool:
            return 5 * sources <= len(self.values[position].distinct)

        candidates = [
            position
            for position in self.filled
            if position not in (source, target, weight)
            and not names.fits(self.names[position], *explained)
            and (
                self.values[position].words
                or self._is_entity(position)
                or (
                    self.values[position].whole
                    and position < target < source
                    and outnumbers(position)
                )
            )
        ]
        if candidates[1:] and all(are_dates(self.values[end].all) for end in (source, target)):
            raise InvalidInput(
                f"{self.title(source)} and {self.title(target)} may give a period: pass "
                f"{self._ends_flags(*candidates[:2])} if so, "
                f"or else {self._ends_flags(source, target)}"
            )
        name = re.fullmatch("(?:source|origin|src)(id|name)?", names.key(self.names[source]))
        if not candidates or not name:
            return
        values = self.values[candidates[0]]
        first_two = [self.names[position] for position in candidates[:2]]
        few = sources < len(values.distinct) and sources <= 1 + len(values.all) // 50
        few |= outnumbers(candidates[0]) and source > target
        pair = candidates[:2] == self.filled[:2] and (
            all(map(names.is_entity, first_two)) or all(names.known_ends(first_two))
        )
        signs = [few, pair, source > target, candidates[0] < max(source, target)].count(True)
        if few or outnumbers(candidates[0]) or signs > 1:
            if name[1]:  # `source_id` is more often a true end
                signs -= 1
            flags = (
                self._ends_flags(*candidates[:2]) if pair else self._flag("source", candidates[0])
            )
            self._other_source = _OtherSource(candidates[0], flags, signs)
            self._mark_unused(candidates[:2] if pair else candidates[:1])

    def _check_other_source(self, source: int, overlap: bool) -> None:
        """Ask or warn if the column named `source` may name databases rather than nodes.

        `overlap` says whether some source is also a target, which a database would never be.
        """
        if self._other_source:
            position, flags, signs = self._other_source
            doubt = (
                f"{self.title(source)} may say where a row comes from, and "
                f"{self.title(position)} be the first end: pass {flags} if so, "
                f"or else {self._flag('source', source)}"
            )
            if signs > 1 and not overlap:
                raise InvalidInput(doubt)
            if signs > 2 or not overlap:
                self.report.warnings.append(doubt)

    def _ends_first(self, free: list[int]) -> tuple[list[int], bool]:
        """Reorder the free columns to put the likely ends first, and tell whether that is sure."""
        if self.has_header:
            free, sure = self._ends_by_name(free)
        else:
            sure = False
            self._check_first_column(free)
        if sure or len(free) < 3:
            return free, sure
        first, second, third = free[:3]
        worded = names.key(self.names[third]) == "value" and self.values[third].words
        if names.is_measure(self.names[third]) and not worded:
            return free, False
        if self.has_header and self.values[first].shared(self.values[second]):
            rest = [self.values[position] for position in free[2:]]
            if all(values.words and not values.shared(self.values[first]) for values in rest):
                return free, True
        if names.fits(self.names[third], names.FREE_TEXT):
            return free, not free[3:]
        guess = guess_roles([self.values[position] for position in free], self.options.unweighted)
        if guess.other_ends == (0, 2) and names.is_known(self.names[second]):  # such as `type`
            guess = RoleGuess(guess.why, unused=(1,))
        elif not guess.why and self._is_entity(third):
            names_row = self.values[first].unique and self._is_entity(second)  # as `review_id`
            guess = RoleGuess(f"{self.title(third)} is an end", other_ends=(int(names_row), 2))
        if guess.other_ends:
            flags = self._ends_flags(free[guess.other_ends[0]], free[guess.other_ends[1]])
            if self.values[third].numbers:
                flags += " --unweighted"
            self._other_ends = f"If {guess.why}, pass {flags}"
            messages = self.report.notes if guess.weak else self.report.warnings
            messages.append(
                f"{self.title(first)} and {self.title(second)} were taken as the ends. "
                + self._other_ends
            )
        elif guess.why:
            self.report.notes.append(f"it was assumed that {guess.why}")
        if guess.measure is not None:
            free.insert(2, free.pop(guess.measure))
        self._mark_unused([free[at] for at in guess.unused])
        return [position for position in free if position in self.filled], False

    def _ends_by_name(self, free: list[int]) -> tuple[list[int], bool]:
        """Reorder the free columns by what their names say, and tell whether that is sure."""

        def is_unused(position: int) -> bool:
            name = self.names[position]
            index = name in ("X", "...1") or names.fits(name, names.ROW_INDEX)
            values = self.values[position]
            numbers = values.ascending or (values.whole and values.unique and name != "X")
            return names.fits(name, names.RELATION) or (index and numbers)

        kept = [position for position in free if not is_unused(position)]
        if sum(not names.is_known(self.names[position]) for position in kept) > 1:
            self._mark_unused([position for position in free if position not in kept])
            free = kept
        if self.default_names:
            return free, False
        orders = (
            (position, names.pair_order(self.names[free[0]], self.names[position]))
            for position in free[1:]
        )
        ends = next(([free[0], position][::order] for position, order in orders if order), None)
        if ends is None:
            ends = list(filter(self._is_entity, free))
            if len(ends) != 2:
                return free, False
            before = [position for position in free[: free.index(ends[1])] if position != ends[0]]
            # `id` and `label` can be ends themselves, but not ahead of two kinds of thing.
            if not all(names.is_measure(self.names[at]) for at in before):
                return free, False
            # In `transfer_id,account,payee`, the first column names the edge.
            first = self.values[ends[0]]
            spare = [self.names[p] for p in free if p not in ends]
            unexplained = [
                n for n in spare if not (names.is_measure(n) or names.fits(n, names.FREE_TEXT))
            ]
            if unexplained and ends == free[:2] and len(first.distinct) == len(first.all):
                return free, False
        return ends + [position for position in free if position not in ends], True

    def _check_first_column(self, free: list[int]) -> None:
        """Tell an indented table from one that has lost an end, such as `,b,2.5`."""
        first, second = free[:2]
        one, other = self.values[first], self.values[second]
        fractions = other.fractions and not (one.numbers and "." in "".join(one.all))
        empty = [at for at in range(second) if not self.values[at].distinct]
        if empty and (fractions or (other.whole and not one.numbers and not free[2:])):
            name = "the first column" if empty[0] == 0 else f"column {empty[0] + 1}"
            raise InvalidInput(
                f"{name} is empty, and {self.title(second)} holds numbers such as weights: "
                "fill in the missing ids, or name the --source-column and --target-column"
            )
        if 0 in empty:
            self.report.notes.append("the first column is empty, and was passed over")
        if fractions and not free[2:]:
            self.report.warnings.append(
                f"{self.title(second)} was taken as the target, but holds numbers such as weights"
            )

    def _ends_come_first(self, ends: list[int], spare: list[int], weight: int | None) -> bool:
        """Tell whether the `spare` columns look like a weight and a time, and not like an end."""
        if self.has_header and spare:
            if names.fits(self.names[ends[0]], names.NEVER_WEIGHT):
                return False
            spare = [position for position in spare if not names.is_known(self.names[position])]
            return len(spare) < 2 and all(self.values[position].some_numbers for position in spare)
        settled = self.options.unweighted or weight is not None
        return len(spare) < 2 or (
            len(spare) == 2 and (settled or looks_like_time(self.values[spare[1]].all))
        )


UNDIRECTED = ("undirected", "false", "--", "<->")  # in a column that gives the direction


@dataclass
class Columns:
    """This holds the position of the column that has each role."""

    source: int
    target: int
    weight: int | None = None
    type: int | None = None
    time: int | None = None
    direction: int | None = None  # Gephi's Type: Directed or Undirected
    sign: int | None = None  # no weight, but a negative value in it speaks against the edge
    label: int | None = None


class ColumnChooser(EndpointFinder):
    """This class gives the remaining columns their roles, and checks the choice afterwards."""

    def edge_columns(self) -> Columns:
        """Choose the columns of a table of edges, and record the choice in the report."""
        options = self.options
        listed = list(self.filled)
        given = self._given_columns()
        source, target, weight = map(given.get, ("source", "target", "weight"))
        # The other columns are chosen as if the type and the time were not there.
        attributes = [given[role] for role in ("type", "time") if role in given]
        self._mark_unused(attributes)
        if source is None and target is None and self.table.ends:
            source, target = self.table.ends
        if source is None or target is None:
            source, target = self._ends(source, target, weight)
        self._check_distinct(given | {"source": source, "target": target})
        self.chosen = chosen = Columns(source, target, weight, given.get("type"), given.get("time"))
        others = [position for position in self.filled if position not in (source, target, weight)]
        directions = (at for at in listed if at not in attributes and self._is_direction(at))
        chosen.direction = next(directions, None)
        if self.table.exported:
            chosen.label = next(iter(names.find(self.names, names.LABEL)), None)
        others = [position for position in others if position != chosen.direction]
        if weight is None and not options.unweighted:
            chosen.weight = self._weight(others)
        chosen.sign = self._sign([position for position in others if position != chosen.weight])
        roles = {"source": source, "target": target, "weight": chosen.weight}
        roles |= {"type": chosen.type, "time": chosen.time}
        parts = [f"{role} = {self.title(at)}" for role, at in roles.items() if at is not None]
        used = (*roles.values(), chosen.direction, chosen.label)
        if unused := [self.title(position) for position in listed if position not in used]:
            parts.append(f"not used: {some(unused)}")
        self.report.columns = "; ".join(parts)
        if options.half_life is not None and chosen.time is None:
            self._warn_of_unused_time([at for at in listed if at not in used])
        return chosen

    def _given_columns(self) -> dict[str, int]:
        """Return the position of each column whose role a flag or an export states."""
        given = {"type": "type"} if self.table.typed else {}
        if self.table.half_life is not None:
            given["time"] = "time"
        given |= self.options.columns
        return {role: self._position(column, role) for role, column in given.items()}

    def _check_distinct(self, roles: dict[str, int]) -> None:
        for one, other in combinations(roles, 2):
            if roles[one] == roles[other]:
                raise InvalidInput(
                    f"the {one} and the {other} must be different columns, but both are "
                    f"{self.title(roles[one])}"
                )

    def _warn_of_unused_time(self, unused: list[int]) -> None:
        for position in unused:
            if names.fits(self.names[position], names.TIME) or self.values[position].times:
                self.report.warnings.append(
                    f"every edge was given the present time: pass {self._flag('time', position)} "
                    f"if {self.title(position)} says when each happened"
                )
                return

    def node_columns(self) -> tuple[int, int | None]:
        """Choose the id column and the label column of a table of nodes."""
        options = self.options
        label = None
        if options.label_column not in (None, "none"):
            label = self._position(str(options.label_column), "label")
        free = [position for position in self.filled if position != label]
        labels = [position for position in names.find(self.names, names.LABEL) if position in free]
        if options.id_column is not None:
            node = self._position(options.id_column, "id")
        elif found := names.node_ids(self.names) or [p for p in free if p not in labels]:
            node = found[0]
        else:
            raise InvalidInput(f"{self._listing()}: name the ids with --id-column")
        if options.label_column is None and (others := [p for p in free if p != node]):
            if not labels and others[1:]:
                raise InvalidInput(
                    f"{self._listing()}: name the labels with --label-column, "
                    "or pass --label-column none"
                )
            label = next((position for position in labels if position != node), others[0])
        return node, label

    def check_ends(self, edges: EdgeList) -> None:
        """Check the choice of the two ends against the whole graph, and ask or warn."""
        overlap = bool(np.logical_and(*endpoint_masks(edges)).any())  # some id is at both ends
        source, target = self.chosen.source, self.chosen.target
        self._check_other_source(source, overlap)
        given = self.options.columns.keys() & {"source", "target"} or not self.options.is_directed()
        if not given and names.run_backwards(self.names[source], self.names[target]):
            self.report.warnings.append(
                f"edges were taken to run from {self.title(source)} to {self.title(target)}: "
                f"pass {self._ends_flags(target, source)} to turn them round"
            )
        if self.table.exported:
            return
        kinds = names.suggested_kinds(self.names[source], self.names[target])
        if self._kinds_differ() == "no":
            warn_of_one_step_walks(edges, self.context)
        else:
            warn_of_one_step_walks(edges, self.context, kinds)
        if self.options.kinds or self.options.same_ids or not overlap:
            return
        if question := self._kinds_question():
            raise InvalidInput(question)
        if not self.has_header or all(
            names.fits(self.names[at], names.DEFAULT) for at in (source, target)
        ):
            warn_of_shared_numbers(edges, self.context)
        elif edges.ids.integer and self._kinds_differ() == "maybe":
            self.report.warnings.append(
                f"an id was taken to mean the same node in {self.title(source)} and "
                f"{self.title(target)}, as with --same-ids. If the ends are two kinds of thing, "
                f"pass --bipartite {kinds}"
            )

    @property
    def keeps_text(self) -> bool:
        """Tell whether the format declares the ids to be text, so that "7" must not become 7."""
        return (
            self.chosen.source in self.table.text_columns
            or self.chosen.target in self.table.text_columns
        )

    def _is_direction(self, position: int) -> bool:
        words = {value.lower() for value in self.values[position].distinct}
        name = names.key(self.names[position])
        if name in ("type", "edgetype", "direction") and words <= {"directed", "undirected"}:
            return bool(words)
        between = self.chosen.source < position < self.chosen.target
        return (name, words) == ("directed", {"false"}) or (between and words in ({"--"}, {"<->"}))

    def _is_relation(self, position: int) -> bool:
        """Tell whether a column names relations. Outside a triple, `r` may be a statistic."""
        name = self.names[position]
        between = self.chosen.source < position < self.chosen.target
        triple = names.fits(self.names[self.chosen.source], names.TRIPLE[0])
        return names.fits(name, names.RELATION) and (
            between or triple or names.key(name).startswith("rel")
        )

    def _kinds_differ(self) -> str:
        return names.kinds_differ(self.names[self.chosen.source], self.names[self.chosen.target])

    def _kinds_question(self) -> str | None:
        """Return the question to ask if the two ends seem to be different kinds of thing."""
        source, target = self.chosen.source, self.chosen.target
        if self._kinds_differ() == "yes":
            kinds = names.suggested_kinds(self.names[source], self.names[target])
        elif not (kinds := self.table.two_kinds or self._stated_kinds()):
            return None
        return (
            f"{self.title(source)} and {self.title(target)} seem to be two kinds of thing, yet "
            f"they share ids: pass --bipartite {kinds} to keep them apart, or --same-ids if an id "
            "means the same node in both"
        )

    def _stated_kinds(self) -> str:
        """Return the kinds that columns such as `source_type` and `target_type` state, or ""."""
        keys = [names.key(name) for name in self.names]
        wanted = [f"{keys[end]}type" for end in (self.chosen.source, self.chosen.target)]
        found = [self.values[keys.index(key)].distinct for key in wanted if key in keys]
        kinds = [kind for each in found if len(each) == 1 for kind in each if kind.isalnum()]
        return ",".join(kinds) if len(set(kinds)) == 2 else ""

    def _weight(self, others: list[int]) -> int | None:
        """Choose the weight among the columns that have no role yet."""
        for pattern in names.WEIGHTS:
            found = [position for position in names.find(self.names, pattern) if position in others]
            if found and (pattern is names.WEIGHTS[0] or self.values[found[0]].some_numbers):
                return self._only(found, "weight")
        others = [p for p in others if not (names.is_known(self.names[p]) or self._is_relation(p))]
        numeric = [
            p for p in others if self.values[p].some_numbers and p not in self.table.text_columns
        ]
        third = others[:1] == self.filled[2:3] and len(self.filled) in (3, 4)
        plain = bool(numeric) and not (self._other_ends or other_layouts(self.table))
        if third and (not self.has_header or (self.default_names and plain)):
            return self._third(others)
        if numeric and len(self.filled) == 3 and self.chosen.type is self.chosen.time is None:
            if self.names[numeric[0]] == "Freq":  # R's tables, which list the zeros too
                return numeric[0]
            raise self._weight_question(numeric[0], "may or may not be a weight")
        if numeric:
            self.report.notes.append("no column was taken as the weight; --weight-column names one")
        return None

    def _third(self, others: list[int]) -> int | None:
        """Take the third column as the weight, as is usual, unless it looks wrong."""
        position = others[0]
        values = self.values[others[0]]
        if looks_like_time(values.all):
            if not values.some_numbers:
                return None
            raise self._weight_question(position, "looks like a time, not a weight")
        if not values.some_numbers:
            if self.options.columns.keys() >= {"source", "target"}:
                return None
            source, target = self.chosen.source, self.chosen.target
            question = (
                f"{self.title(position)} holds {quoted(values.all[0])}, which is no weight: pass "
                f"{self._ends_flags(source, position)} if rows are triples with a relation in the "
                f"middle, or {self._ends_flags(source, target)} to leave it out"
            )
            if self.table.is_text:
                question += (
                    ". If each line lists a node and its neighbours, pass --layout adjacency"
                )
            raise InvalidInput(question)
        if others[1:] and not looks_like_time(self.values[others[1]].all):
            raise self._weight_question(position, "may or may not be a weight")
        if values.whole and "0" in values.distinct and len(values.distinct) > 2:
            self.report.warnings.append(
                f"{self.title(position)} was taken as the weight, so a 0 in it means no edge. "
                "If it numbers kinds of relation, pass --unweighted"
            )
        return position

    def _sign(self, others: list[int]) -> int | None:
        """Find an unused column, such as a rating, whose negative values argue against an edge."""
        numeric = [position for position in others if self.values[position].some_numbers]
        numeric.sort(key=lambda position: not self.values[position].negatives)
        if numeric and self.values[numeric[0]].distinct in ({"-1", "1"}, {"-1", "0", "1"}):
            return numeric[0]
        for pattern in (*names.WEIGHTS, names.SIGNED):
            if found := [
                position for position in numeric if names.fits(self.names[position], pattern)
            ]:
                return found[0]
        if self.chosen.weight is not None:
            return None
        numeric = sorted(
            position for position in numeric if not names.is_known(self.names[position])
        )
        sole = len(numeric) == 1 or (not self.has_header and numeric[:1] == self.filled[2:3])
        return numeric[0] if numeric and sole else None

    def _weight_question(self, position: int, why: str) -> InvalidInput:
        """Ask whether a column is the weight.

        The message includes every other open question, so that one more attempt is enough.
        """
        options = self.options
        values = self.values[position]
        source, target = self.chosen.source, self.chosen.target
        if self._other_ends and self._is_entity(position):
            return InvalidInput(
                f"{self._listing()}. {self._other_ends}; or else "
                f"{self._ends_flags(source, target)} --unweighted"
            )
        text = f"{self.title(position)} ({shown(values.all[:2])}, …) {why}"
        drop = ""
        if values.negatives and not options.drop_negative:
            text += ", and has negative values"
            drop = " --drop-negative"
        text += f": pass {self._flag('weight', position)}{drop} or --unweighted{drop}"
        shared = self.values[source].shared(self.values[target])
        if shared and not (options.kinds or options.same_ids) and self._kinds_question():
            text += f". Also, {self._kinds_question()}"
        if self._other_ends:
            text += f". {self._other_ends}"
        return InvalidInput(text + other_layouts(self.table))
