"""The role of each column beside the ends, and whether those are one kind of thing or two."""

from dataclasses import dataclass

from indexer.errors import InvalidInput
from indexer.graph.nodes import shown
from storage.edgefiles.meaning import names, shapes
from storage.edgefiles.meaning.ends import EndFinder
from storage.edgefiles.options import quoted, some
from storage.edgefiles.weights import looks_like_time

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
        plain = bool(numeric) and not (self._other_ends or shapes.other_layouts(self.table))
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
        return InvalidInput(text + shapes.other_layouts(self.table))
