"""`top_k_many`: any number of sources, sent in parts that fit the server's limits."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from typing_extensions import Unpack

from stackppr._errors import InvalidInput, Timeout, TooLarge, UnknownNode
from stackppr._nodes import Node, Nodes, ids
from stackppr._options import Trimming
from stackppr._queries import ALL, ask, prepared
from stackppr._rankings import Rankings
from stackppr._results import counted
from stackppr._session import Named
from stackppr._steps import Steps
from stackppr._tables import show_progress
from stackppr._wire import NPZ, Fields

_BLOCK = 16  # the server sweeps this many sources at once
_FIRST_PART = 16 * _BLOCK
_PART_SECONDS = 2.0  # makes a request's own cost small, and still lets a bar move
_PART_SCORES = 2**20


def top_k_many(
    self: Named,
    sources: Nodes | None = None,
    k: int = 10,
    *,
    source_label: str | None = None,
    progress: bool | Callable[[int, int], object] = False,
    **options: Unpack[Trimming],
) -> Steps[Rankings]:
    """The best `k` nodes for each of `sources`, or for each node that has `source_label`.

    Many sources go in several requests, each with its own `timeout`. If the graph changes
    meanwhile, later rows describe later versions, and a warning says so. `progress` is True for a
    bar on stderr, or a function that is called with the sources done and their total.
    """
    if (sources is None) == (source_label is None):
        raise InvalidInput("give either sources or source_label")
    fields, versions = prepared({"k": k, **options}), set[int]()
    if source_label is not None:
        sources = yield from _members(self, source_label, fields, versions)
    listed = ids(sources, "sources")
    if len(listed) == 0:  # the server still checks the fields, and warns of an unused label
        nothing = {"sources": listed} if source_label is None else {"source_label": source_label}
        return Rankings._of((yield from ask(self, "/top-k-many", fields | nothing, accept=NPZ)))
    report = partial(_show, self.name) if progress is True else progress
    most = max(_PART_SCORES // k, _BLOCK) if isinstance(k, int) and k > 0 else _FIRST_PART
    done, size, parts, skipped = 0, _FIRST_PART, list[Rankings](), list[Node]()
    while done < len(listed):
        size = min(size, most)
        part, started = listed[done : done + (size // _BLOCK * _BLOCK or size)], time.monotonic()
        try:
            found = yield from _part(self, part, fields, labelled=source_label is not None)
        except (TooLarge, Timeout) as error:
            # Only the server's own limits are met by asking for less.
            if len(part) == 1 or error.status is None or str(error).startswith("min_version"):
                raise
            most = max(len(part) // 4, 1)
            continue
        if found is not None:
            parts.append(found)
            versions.add(found.version)
            fields["min_version"] = found.version
        skipped += part.tolist() if found is None else found.skipped
        done += len(part)
        pace = _PART_SECONDS / max(time.monotonic() - started, _PART_SECONDS / 8)
        size = max(int(len(part) * pace), 4 * _BLOCK)
        if report:
            report(done, len(listed))
    if not parts:
        raise UnknownNode(f"sources: the graph has none of these nodes, such as {skipped[0]!r}")
    return _whole(Rankings._joined(parts), skipped, versions)


def _members(graph: Named, label: str, fields: Fields, versions: set[int]) -> Steps[list[Node]]:
    """A label's nodes, at once if the server allows it, and else by pages."""
    waiting: Fields = {name: fields[name] for name in ("min_version", "timeout") if name in fields}
    members: list[Node] = []
    limit = ALL
    while True:
        asked = {"label": label, "offset": len(members), "limit": limit, **waiting}
        try:
            page = yield from ask(graph, "/nodes", asked, "GET")
        except TooLarge:
            if limit == 1:
                raise
            limit = min(limit // 4, _PART_SCORES)
            continue
        members += page["nodes"]
        versions.add(page["version"])
        fields["min_version"] = waiting["min_version"] = page["version"]
        if len(members) >= page["total"]:
            return list(dict.fromkeys(members))


def _part(
    graph: Named, sources: np.ndarray, fields: Fields, labelled: bool
) -> Steps[Rankings | None]:
    """None if every source was skipped."""
    try:
        answer = yield from ask(graph, "/top-k-many", fields | {"sources": sources}, accept=NPZ)
    except UnknownNode as error:
        if not str(error).startswith("sources"):
            raise
        if fields.get("ignore_unknown"):
            return None
        if labelled:  # the node was deleted after it was listed
            return (yield from _part(graph, sources, fields | {"ignore_unknown": True}, True))
        raise
    return Rankings._of(answer)


def _whole(rankings: Rankings, skipped: list[Node], versions: set[int]) -> Rankings:
    """With warnings that speak of all the parts."""
    warnings = [text for text in rankings.warnings if not text.startswith("sources: skipped")]
    if skipped:
        some = ", ".join(f"{node!r:.80}" for node in skipped[:5])
        warnings.append(f"sources: skipped {counted(len(skipped), 'unknown node')}, such as {some}")
    if len(versions) > 1:
        warnings.append(
            f"the graph went from version {min(versions)} to {max(versions)} meanwhile;"
            " `versions` has that of each row"
        )
    return replace(rankings, skipped=skipped, warnings=warnings)


def _show(graph: str, done: int, total: int) -> None:
    end = counted(total, "source") if done == total else None
    show_progress(f"Ranking in {graph}", done / total, end)
