"""A table's columns: finding the one that a flag names, and naming one in a message."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from storage.edgefiles.columns import names
from storage.edgefiles.columns.values import (
    Guess,
    Values,
    odd_columns,
    other_layouts,
)
from storage.edgefiles.options import Reading
from storage.edgefiles.report import quoted, some
from storage.edgefiles.table import Table
from storage.edgefiles.weights import are_dates, looks_like_time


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


class _Rival(NamedTuple):
    """A column that may be the first end, though another is named `source`."""

    place: int
    flags: str
    signs: int


class EndFinder(Survey):
    _rival: _Rival | None = None
    _other_ends = ""  # advice, if the ends were a guess

    def _ends(self, source: int | None, target: int | None, weight: int | None) -> tuple[int, int]:
        given = source, target, weight
        sources, targets = names.known_ends(self.names)
        if sources and source not in targets and target not in sources:
            target = self._only(targets, "target") if target is None else target
            if source is None:
                source = self._only(sources, "source")
                self._look_for_rival(source, target, weight)
            self._set_aside([p for p in sources + targets if p not in (source, target, weight)])
            return source, target
        # Where one end was named against the header, the other is what remains.
        taken = (*given, *names.find(self.names, names.WEIGHTS[0]))
        free = [place for place in sources + targets or self.filled if place not in taken]
        needed, sure = (source is None) + (target is None), False
        if len(free) < needed:
            raise InvalidInput(f"an edge needs a source and a target, but {self._listing()}")
        if needed == 2:
            free, sure = self._ends_first(free)
        if not sure and not self._ends_come_first(free[:needed], free[needed:], weight):
            advice = "name the two ends with --source-column and --target-column"
            numbers = any(
                self.values[p].numbers for p in free[needed:] if p not in self.table.texts
            )
            settled = self.options.unweighted or weight is not None or len(taken) > len(given)
            if not self.table.frame or (numbers and not settled):
                raise InvalidInput(f"{self._listing()}: {advice}{other_layouts(self.table)}")
            self.report.warnings.append(
                f"the first columns were taken as the ends, or else {advice}"
            )
        source = free.pop(0) if source is None else source
        return source, free[0] if target is None else target

    def _look_for_rival(self, source: int, target: int, weight: int | None) -> None:
        """In `drug,target,source`, the source is a database."""
        explained = (*names.WEIGHTS, names.NEVER_WEIGHT, names.SIGNED, names.RELATION, names.PROSE)
        sources = len(self.values[source].distinct)

        def outnumbers(place: int) -> bool:
            return 5 * sources <= len(self.values[place].distinct)

        rivals = [
            place
            for place in self.filled
            if place not in (source, target, weight)
            and not names.fits(self.names[place], *explained)
            and (
                self.values[place].words
                or self._is_entity(place)
                or (self.values[place].whole and place < target < source and outnumbers(place))
            )
        ]
        if rivals[1:] and all(are_dates(self.values[end].all) for end in (source, target)):
            raise InvalidInput(
                f"{self.label(source)} and {self.label(target)} may give a period: pass "
                f"{self._ends_flags(*rivals[:2])} if so, or else {self._ends_flags(source, target)}"
            )
        name = re.fullmatch("(?:source|origin|src)(id|name)?", names.key(self.names[source]))
        if not rivals or not name:
            return
        values, first_two = self.values[rivals[0]], [self.names[place] for place in rivals[:2]]
        few = sources < len(values.distinct) and sources <= 1 + len(values.all) // 50
        few |= outnumbers(rivals[0]) and source > target
        pair = rivals[:2] == self.filled[:2] and (
            all(map(names.is_entity, first_two)) or all(names.known_ends(first_two))
        )
        signs = few + pair + (source > target) + (rivals[0] < max(source, target))
        if few or outnumbers(rivals[0]) or signs > 1:
            signs -= bool(name[1])  # `source_id` is more often a true end
            flags = self._ends_flags(*rivals[:2]) if pair else self._flag("source", rivals[0])
            self._rival = _Rival(rivals[0], flags, signs)
            self._set_aside(rivals[: 1 + pair])

    def _check_rival(self, source: int, overlap: bool) -> None:
        """A database is never at the other end too, as most true sources are."""
        if self._rival:
            rival, flags, signs = self._rival
            doubt = f"{self.label(source)} may say where a row comes from, and {self.label(rival)} "
            doubt += f"be the first end: pass {flags} if so, "
            doubt += f"or else {self._flag('source', source)}"
            if signs > 1 and not overlap:
                raise InvalidInput(doubt)
            if signs > 2 or not overlap:
                self.report.warnings.append(doubt)

    def _ends_first(self, free: list[int]) -> tuple[list[int], bool]:
        """The free columns with the two ends in front, and whether that much is sure."""
        if self.headed:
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
        if self.headed and self.values[first].shared(self.values[second]):
            rest = [self.values[place] for place in free[2:]]
            if all(values.words and not values.shared(self.values[first]) for values in rest):
                return free, True
        if names.fits(self.names[third], names.PROSE):
            return free, not free[3:]
        guess = odd_columns([self.values[place] for place in free], self.options.unweighted)
        if guess.rival == (0, 2) and names.is_known(self.names[second]):  # such as `type`
            guess = Guess(guess.why, aside=(1,))
        elif not guess.why and self._is_entity(third):
            names_row = self.values[first].unique and self._is_entity(second)  # as `review_id`
            guess = Guess(f"{self.label(third)} is an end", rival=(int(names_row), 2))
        if guess.rival:
            flags = self._ends_flags(free[guess.rival[0]], free[guess.rival[1]])
            flags += " --unweighted" * self.values[third].numbers
            self._other_ends = f"If {guess.why}, pass {flags}"
            (self.report.notes if guess.weak else self.report.warnings).append(
                f"{self.label(first)} and {self.label(second)} were taken as the ends. "
                + self._other_ends
            )
        elif guess.why:
            self.report.notes.append(f"it was assumed that {guess.why}")
        if guess.measure is not None:
            free.insert(2, free.pop(guess.measure))
        self._set_aside([free[at] for at in guess.aside])
        return [place for place in free if place in self.filled], False

    def _ends_by_name(self, free: list[int]) -> tuple[list[int], bool]:
        def is_aside(place: int) -> bool:
            name = self.names[place]
            index = name in ("X", "...1") or names.fits(name, names.ROW_INDEX)
            values = self.values[place]
            numbers = values.ascending or (values.whole and values.unique and name != "X")
            return names.fits(name, names.RELATION) or (index and numbers)

        kept = [place for place in free if not is_aside(place)]
        if sum(not names.is_known(self.names[place]) for place in kept) > 1:
            self._set_aside([place for place in free if place not in kept])
            free = kept
        if self.anonymous:
            return free, False
        twins = ((place, names.twins(self.names[free[0]], self.names[place])) for place in free[1:])
        ends = next(([free[0], place][::order] for place, order in twins if order), None)
        if ends is None:
            ends = list(filter(self._is_entity, free))
            if len(ends) != 2:
                return free, False
            before = [place for place in free[: free.index(ends[1])] if place != ends[0]]
            # `id` and `label` can be ends themselves, but not ahead of two kinds of thing.
            if not all(names.is_measure(self.names[at]) for at in before):
                return free, False
            # In `transfer_id,account,payee`, the first column names the edge.
            first, spare = self.values[ends[0]], [self.names[p] for p in free if p not in ends]
            unexplained = [
                n for n in spare if not (names.is_measure(n) or names.fits(n, names.PROSE))
            ]
            if unexplained and ends == free[:2] and len(first.distinct) == len(first.all):
                return free, False
        return ends + [place for place in free if place not in ends], True

    def _check_first_column(self, free: list[int]) -> None:
        """A table may stand indented, but `,b,2.5` is an edge that has lost an end."""
        first, second = free[:2]
        one, other = self.values[first], self.values[second]
        fractions = other.fractions and not (one.numbers and "." in "".join(one.all))
        if second > 1 and (fractions or (other.whole and not one.numbers and not free[2:])):
            empty = "the first column" if first else "column 2"
            raise InvalidInput(
                f"{empty} is empty, and {self.label(second)} holds numbers such as weights: "
                "fill in the missing ids, or name the --source-column and --target-column"
            )
        if first:
            self.report.notes.append("the first column is empty, and was passed over")
        if fractions and not free[2:]:
            self.report.warnings.append(
                f"{self.label(second)} was taken as the target, but holds numbers such as weights"
            )

    def _ends_come_first(self, ends: list[int], spare: list[int], weight: int | None) -> bool:
        """Whether the columns that follow look like a weight and a time, not like an end."""
        if self.headed and spare:
            if names.fits(self.names[ends[0]], names.NEVER_WEIGHT):
                return False
            spare = [place for place in spare if not names.is_known(self.names[place])]
            return len(spare) < 2 and all(self.values[place].some_numbers for place in spare)
        settled = self.options.unweighted or weight is not None
        return len(spare) < 2 or (
            len(spare) == 2 and (settled or looks_like_time(self.values[spare[1]].all))
        )


UNDIRECTED = ("undirected", "false", "--", "<->")  # in a column that gives the direction
_TWO_KINDS = "If the ends are two kinds of thing, pass --bipartite"
SAME_IDS = f"an id means the same node at both ends. {_TWO_KINDS} user,item"


@dataclass
class Columns:
    source: int
    target: int
    weight: int | None = None
    direction: int | None = None  # Gephi's Type: Directed or Undirected
    sign: int | None = None  # no weight, but a negative value in it speaks against the edge
    label: int | None = None


class Chooser(EndFinder):
    def edge_columns(self) -> Columns:
        options, listed = self.options, list(self.filled)
        source, target, weight = (
            None if column is None else self._place(str(column), role)
            for column, role in zip(options.columns, ("source", "target", "weight"), strict=True)
        )
        if source is None and target is None and self.table.ends:
            source, target = self.table.ends
        if source is None or target is None:
            source, target = self._ends(source, target, weight)
        if len({source, target, weight}) < 3:
            raise InvalidInput("the source, the target and the weight must be different columns")
        self.chosen = chosen = Columns(source, target, weight)
        others = [place for place in self.filled if place not in (source, target, weight)]
        chosen.direction = next(filter(self._is_direction, listed), None)
        if self.table.exported:
            chosen.label = next(iter(names.find(self.names, names.LABEL)), None)
        others = [place for place in others if place != chosen.direction]
        if weight is None and not options.unweighted:
            chosen.weight = self._weight(others)
        chosen.sign = self._sign([place for place in others if place != chosen.weight])
        roles = {"source": source, "target": target, "weight": chosen.weight}
        parts = [f"{role} = {self.label(at)}" for role, at in roles.items() if at is not None]
        used = (*roles.values(), chosen.direction, chosen.label)
        if unused := [self.label(place) for place in listed if place not in used]:
            parts.append(f"not used: {some(unused)}")
        self.report.columns = "; ".join(parts)
        return chosen

    def node_columns(self) -> tuple[int, int | None]:
        """The id and the label, in a table of nodes."""
        options, label = self.options, None
        if options.label_column not in (None, "none"):
            label = self._place(str(options.label_column), "label")
        free = [place for place in self.filled if place != label]
        labels = [place for place in names.find(self.names, names.LABEL) if place in free]
        if options.id_column is not None:
            node = self._place(options.id_column, "id")
        elif found := names.find(self.names, names.NODE_ID) or [p for p in free if p not in labels]:
            node = found[0]
        else:
            raise InvalidInput(f"{self._listing()}: name the ids with --id-column")
        if options.label_column is None and (others := [p for p in free if p != node]):
            if not labels and others[1:]:
                raise InvalidInput(
                    f"{self._listing()}: name the labels with --label-column, "
                    "or pass --label-column none"
                )
            label = next((place for place in labels if place != node), others[0])
        return node, label

    def check_ends(self, overlap: bool, integers: bool) -> None:
        """Once the table is read: `overlap` says whether any id stands at both ends."""
        source, target = self.chosen.source, self.chosen.target
        self._check_rival(source, overlap)
        given = any(self.options.columns[:2]) or not self.options.is_directed()
        if not given and names.run_backwards(self.names[source], self.names[target]):
            self.report.warnings.append(
                f"edges were taken to run from {self.label(source)} to {self.label(target)}: "
                f"pass {self._ends_flags(target, source)} to turn them round"
            )
        if self.options.kinds or self.options.same_ids or self.table.exported:
            return
        if overlap and (question := self._kinds_question()):
            raise InvalidInput(question)
        if not self.headed:
            self.report.notes.append(SAME_IDS)
        elif overlap and integers and self._kinds_differ() == "maybe":
            kinds = names.suggested_kinds(self.names[source], self.names[target])
            self.report.warnings.append(
                f"an id was taken to mean the same node in {self.label(source)} and "
                f"{self.label(target)}, as with --same-ids. {_TWO_KINDS} {kinds}"
            )

    @property
    def keeps_text(self) -> bool:
        return self.chosen.source in self.table.texts or self.chosen.target in self.table.texts

    def _is_direction(self, place: int) -> bool:
        words = {value.lower() for value in self.values[place].distinct}
        name = names.key(self.names[place])
        if name in ("type", "edgetype", "direction") and words <= {"directed", "undirected"}:
            return bool(words)
        between = self.chosen.source < place < self.chosen.target
        return (name, words) == ("directed", {"false"}) or (between and words in ({"--"}, {"<->"}))

    def _is_relation(self, place: int) -> bool:
        """Elsewhere than between the ends, `r` and `p` may be statistics."""
        name, between = self.names[place], self.chosen.source < place < self.chosen.target
        triple = names.fits(self.names[self.chosen.source], names.TRIPLE[0])
        return names.fits(name, names.RELATION) and (
            between or triple or names.key(name).startswith("rel")
        )

    def _kinds_differ(self) -> str:
        return names.kinds_differ(self.names[self.chosen.source], self.names[self.chosen.target])

    def _kinds_question(self) -> str | None:
        source, target = self.chosen.source, self.chosen.target
        if self._kinds_differ() == "yes":
            kinds = names.suggested_kinds(self.names[source], self.names[target])
        elif not (kinds := self.table.two_kinds or self._stated_kinds()):
            return None
        return (
            f"{self.label(source)} and {self.label(target)} seem to be two kinds of thing, yet "
            f"they share ids: pass --bipartite {kinds} to keep them apart, or --same-ids if an id "
            "means the same node in both"
        )

    def _stated_kinds(self) -> str:
        """As in `source,target,source_type,target_type`, if each end has one type of its own."""
        keys = [names.key(name) for name in self.names]
        wanted = [f"{keys[end]}type" for end in (self.chosen.source, self.chosen.target)]
        found = [self.values[keys.index(key)].distinct for key in wanted if key in keys]
        kinds = [kind for each in found if len(each) == 1 for kind in each if kind.isalnum()]
        return ",".join(kinds) * (len(set(kinds)) == 2)

    def _weight(self, others: list[int]) -> int | None:
        for pattern in names.WEIGHTS:
            found = [place for place in names.find(self.names, pattern) if place in others]
            if found and (pattern is names.WEIGHTS[0] or self.values[found[0]].some_numbers):
                return self._only(found, "weight")
        others = [p for p in others if not (names.is_known(self.names[p]) or self._is_relation(p))]
        numeric = [p for p in others if self.values[p].some_numbers and p not in self.table.texts]
        third = others[:1] == self.filled[2:3] and len(self.filled) in (3, 4)
        plain = bool(numeric) and not (self._other_ends or other_layouts(self.table))
        if third and (not self.headed or (self.anonymous and plain)):
            return self._third(others)
        if numeric and len(self.filled) == 3:
            if self.names[numeric[0]] == "Freq":  # R's tables, which list the zeros too
                return numeric[0]
            raise self._doubt(numeric[0], "may or may not be a weight")
        if numeric:
            self.report.notes.append("no column was taken as the weight; --weight-column names one")
        return None

    def _third(self, others: list[int]) -> int | None:
        """With no header, the custom is source, target, weight and perhaps a time."""
        place, values = others[0], self.values[others[0]]
        if looks_like_time(values.all):
            if not values.some_numbers:
                return None
            raise self._doubt(place, "looks like a time, not a weight")
        if not values.some_numbers:
            if None not in self.options.columns[:2]:
                return None
            source, target = self.chosen.source, self.chosen.target
            raise InvalidInput(
                f"{self.label(place)} holds {quoted(values.all[0])}, which is no weight: pass "
                f"{self._ends_flags(source, place)} if rows are triples with a relation in the "
                f"middle, {self._ends_flags(source, target)} to leave it out, or "
                "--layout adjacency if each line lists a node and its neighbours"
            )
        if others[1:] and not looks_like_time(self.values[others[1]].all):
            raise self._doubt(place, "may or may not be a weight")
        if values.whole and "0" in values.distinct and len(values.distinct) > 2:
            self.report.warnings.append(
                f"{self.label(place)} was taken as the weight, so a 0 in it means no edge. "
                "If it numbers kinds of relation, pass --unweighted"
            )
        return place

    def _sign(self, others: list[int]) -> int | None:
        numeric = [place for place in others if self.values[place].some_numbers]
        numeric.sort(key=lambda place: not self.values[place].negatives)
        if numeric and self.values[numeric[0]].distinct in ({"-1", "1"}, {"-1", "0", "1"}):
            return numeric[0]
        for pattern in (*names.WEIGHTS, names.SIGNED):
            if found := [place for place in numeric if names.fits(self.names[place], pattern)]:
                return found[0]
        if self.chosen.weight is not None:
            return None
        numeric = sorted(place for place in numeric if not names.is_known(self.names[place]))
        sole = len(numeric) == 1 or (not self.headed and numeric[:1] == self.filled[2:3])
        return numeric[0] if numeric and sole else None

    def _doubt(self, place: int, why: str) -> InvalidInput:
        """Asks all that the sample leaves open at once, so that one more try is enough."""
        options, values = self.options, self.values[place]
        source, target = self.chosen.source, self.chosen.target
        if self._other_ends and self._is_entity(place):
            return InvalidInput(
                f"{self._listing()}. {self._other_ends}; or else "
                f"{self._ends_flags(source, target)} --unweighted"
            )
        drop = " --drop-negative" * (values.negatives and not options.drop_negative)
        text = f"{self.label(place)} ({shown(values.all[:2])}, …) {why}"
        text += ", and has negative values" * bool(drop)
        text += f": pass {self._flag('weight', place)}{drop} or --unweighted{drop}"
        shared = self.values[source].shared(self.values[target])
        if shared and not (options.kinds or options.same_ids) and self._kinds_question():
            text += f". Also, {self._kinds_question()}"
        text += f". {self._other_ends}" * bool(self._other_ends)
        return InvalidInput(text + other_layouts(self.table))
