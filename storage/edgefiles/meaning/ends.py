"""Which two columns are the ends of the edges."""

import re
from typing import NamedTuple

from indexer.errors import InvalidInput
from storage.edgefiles.meaning import names, shapes
from storage.edgefiles.meaning.survey import Survey
from storage.edgefiles.weights import are_dates, looks_like_time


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
                raise InvalidInput(f"{self._listing()}: {advice}{shapes.other_layouts(self.table)}")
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
        guess = shapes.odd_columns([self.values[place] for place in free], self.options.unweighted)
        if guess.rival == (0, 2) and names.is_known(self.names[second]):  # such as `type`
            guess = shapes.Guess(guess.why, aside=(1,))
        elif not guess.why and self._is_entity(third):
            names_row = self.values[first].unique and self._is_entity(second)  # as `review_id`
            guess = shapes.Guess(f"{self.label(third)} is an end", rival=(int(names_row), 2))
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
