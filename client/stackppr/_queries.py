"""Implements the operations that read a graph."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from typing_extensions import Unpack

from stackppr import _wire
from stackppr._display import show_progress
from stackppr._errors import (
    InvalidInput,
    StackpprError,
    Timeout,
    TooLarge,
    UnknownNode,
    from_problem,
)
from stackppr._nodes import Node, Nodes, Seeds, id_pairs, ids, ids_to_send, numbers, seed_fields
from stackppr._options import Scoring, Seeding, Steering, Trimming, Waiting
from stackppr._records import GraphInfo, NodeInfo
from stackppr._results import (
    Cluster,
    Evaluation,
    Explanation,
    Neighbors,
    Pairs,
    Propagation,
    Ranking,
    Rankings,
    Result,
    Subgraph,
    counted,
)
from stackppr._session import GraphBase
from stackppr._steps import Send, Steps
from stackppr._wire import JSON, LONG, NPZ, Fields

_RESULTS: dict[str, type[Result]] = {
    "top-k": Ranking,
    "top-k-many": Rankings,
    "single-source": Ranking,
    "single-target": Ranking,
    "pagerank": Ranking,
    "explain": Explanation,
    "evaluate": Evaluation,
    "pairs": Pairs,
    "cluster": Cluster,
    "propagate": Propagation,
    "subgraph": Subgraph,
}
_NODE_LISTS = (
    "among",
    "exclude",
    "exclude_neighbors_of",
    "sources",
    "targets",
    "nodes",
    "output_nodes",
)
_LABEL_LISTS = ("among_labels", "require_labels", "exclude_labels", "within_labels", "avoid_labels")
ALL = 2**32  # a limit that no graph reaches
_BLOCK = 16  # the server sweeps this many sources at once
_FIRST_PART = 16 * _BLOCK
_PART_SECONDS = 2.0  # makes a request's own cost small, and still lets a bar move
_PART_SCORES = 2**20


def top_k(
    self: GraphBase,
    source: Node | None = None,
    k: int = 10,
    *,
    seeds: Seeds | None = None,
    weights: Iterable[float] | None = None,
    **options: Unpack[Trimming],
) -> Steps[Ranking]:
    """Return the `k` nodes with the highest scores from `source`, or from `seeds`.

    `seeds` is a list of nodes, with or without their `weights`, or a dict or Series of weights.
    """
    return _query(self, "top-k", source=source, k=k, seeds=seeds, weights=weights, **options)


def single_source(
    self: GraphBase,
    source: Node | None = None,
    *,
    seeds: Seeds | None = None,
    weights: Iterable[float] | None = None,
    k: int | None = None,
    **options: Unpack[Trimming],
) -> Steps[Ranking]:
    """Return every node's score from `source`, or from `seeds` as `top_k` takes them."""
    fields = {"source": source, "seeds": seeds, "weights": weights}
    return _query(self, "single-source", k=k, **fields, **options)


def single_target(
    self: GraphBase, target: Node, *, k: int | None = None, **options: Unpack[Trimming]
) -> Steps[Ranking]:
    """Return the score of `target` from every node."""
    return _query(self, "single-target", target=target, k=k, **options)


def pagerank(
    self: GraphBase, *, k: int | None = None, **options: Unpack[Trimming]
) -> Steps[Ranking]:
    """Return the global PageRank of every node, or of the best `k`."""
    return _query(self, "pagerank", k=k, **options)


def explain(
    self: GraphBase,
    target: Node,
    source: Node | None = None,
    *,
    seeds: Seeds | None = None,
    weights: Iterable[float] | None = None,
    k: int | None = None,
    **options: Unpack[Seeding],
) -> Steps[Explanation]:
    """Say why `target` has its score from `source` or `seeds`: by seed, first step and path.

    Each of the three lists has the best `k` entries, 5 by default.
    """
    fields = {"source": source, "seeds": seeds, "weights": weights}
    return _query(self, "explain", target=target, k=k, **fields, **options)


def evaluate(
    self: GraphBase,
    sources: Nodes | None = None,
    k: int = 20,
    *,
    source_label: str | None = None,
    holdout: float | None = None,
    test_edges: Any = None,
    sample: int | None = None,
    seed: int | None = None,
    alphas: Iterable[float] | None = None,
    degree_powers: Iterable[float] | None = None,
    **options: Unpack[Trimming],
) -> Steps[Evaluation]:
    """Hold out edges, and score each pair of `alphas` and `degree_powers` by how it finds them.

    The server picks `sample` of the sources (500 by default), and hides the share `holdout` (0.2)
    of each one's edges in a private copy of the graph. Or else `test_edges` lists the (source,
    target) pairs to find, such as later events. A source and its neighbours are left out of its
    ranking, unless `exclude_seeds` and `exclude_neighbors` say otherwise.
    """
    fields = {
        "sources": sources,
        "source_label": source_label,
        "holdout": holdout,
        "test_edges": test_edges,
        "sample": sample,
        "seed": seed,
        "alphas": alphas,
        "degree_powers": degree_powers,
    }
    for name in ("alphas", "degree_powers"):
        if fields[name] is not None:
            fields[name] = numbers(fields[name], name).tolist()
    try:
        return (yield from _query(self, "evaluate", k=k, **fields, **options))
    except Timeout as error:
        error.add_note(
            "Lower `sample`, try fewer settings, or run `stackppr evaluate`, which has no limit."
        )
        raise


def pairs(
    self: GraphBase,
    sources: Nodes,
    targets: Nodes,
    *,
    sampling: Literal["max", "avg"] | None = None,
    **options: Unpack[Scoring],
) -> Steps[Pairs]:
    """Return the score of each target from each source. `sampling` is for `method="matrix"`."""
    return _query(self, "pairs", sources=sources, targets=targets, sampling=sampling, **options)


def cluster(
    self: GraphBase,
    source: Node | None = None,
    *,
    seeds: Seeds | None = None,
    weights: Iterable[float] | None = None,
    alphas: Sequence[float] | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    **options: Unpack[Seeding],
) -> Steps[Cluster]:
    """Return the set of nodes with the least conductance around `source` or `seeds`.

    With `alphas`, each restart probability is tried and the best set is returned.
    """
    fields = {"source": source, "seeds": seeds, "weights": weights, "alphas": alphas}
    return _query(self, "cluster", min_size=min_size, max_size=max_size, **fields, **options)


def propagate(
    self: GraphBase,
    features: Any,
    *,
    nodes: Nodes | None = None,
    output_nodes: Nodes | None = None,
    alphas: Sequence[float] | None = None,
    **options: Unpack[Scoring],
) -> Steps[Propagation]:
    """Spread features over the graph: return Π·X, where Π is the matrix of all PPR scores.

    X is a vector or a matrix, dense or sparse. With `alphas` there is a result for each α.

    The rows of X belong to `nodes`: by default the index of a pandas object, or else all of
    `graph.nodes()`. Other nodes count as zeros. `output_nodes` are the rows to answer.
    """
    fields = {"nodes": nodes, "output_nodes": output_nodes, "alphas": alphas}
    return _query(self, "propagate", features=features, **fields, **options)


def subgraph(
    self: GraphBase,
    nodes: Nodes,
    *,
    limit: int | None = None,
    with_labels: bool | None = None,
    **options: Unpack[Steering],
) -> Steps[Subgraph]:
    """Return the edges whose two ends are both among `nodes`, and if asked, the nodes' labels."""
    return _query(self, "subgraph", nodes=nodes, limit=limit, with_labels=with_labels, **options)


def batch(
    self: GraphBase, queries: Iterable[Mapping[str, Any]], **options: Unpack[Waiting]
) -> Steps[list[Any]]:
    """Run many queries, such as `{"kind": "top-k", "source": 7, "k": 3}`, on one version.

    Returns a result for each query. One that failed has its exception in that place.
    """
    items = list(queries)
    results: list[Any] = []
    for place, item in enumerate(items):
        try:
            if not isinstance(item, Mapping):
                raise InvalidInput(f"queries[{place}] is {item!r:.80}, not a dict with a kind")
            kind = str(item.get("kind")).replace("_", "-")
            items[place] = prepared({**item, "kind": kind}, binary=False)
            results.append(None)
        except StackpprError as error:
            results.append(error)
    sent = [place for place, result in enumerate(results) if result is None]
    answer = yield from ask(self, "/batch", {"queries": [items[at] for at in sent], **options})
    for place, found in zip(sent, answer["results"], strict=True):
        if "error" in found:
            results[place] = from_problem(found["error"])
        else:
            results[place] = _RESULTS[items[place]["kind"]]._of(found)
    return results


def info(self: GraphBase, **options: Unpack[Waiting]) -> Steps[GraphInfo]:
    """Return the graph's size, version and index settings."""
    return GraphInfo._of((yield from ask(self, "", {**options}, "GET")))


def nodes(
    self: GraphBase,
    search: str | None = None,
    *,
    label: str | None = None,
    offset: int = 0,
    limit: int | None = None,
    **options: Unpack[Waiting],
) -> Steps[list[Node]]:
    """Return the ids in node order, or those that contain `search` with the best match first.

    With `label`, only the nodes that have it are listed.
    """
    page = {"offset": offset, "limit": ALL if limit is None else limit}
    fields = {"search": search, "label": label, **page, **options}
    return (yield from ask(self, "/nodes", fields, "GET"))["nodes"]


def node(self: GraphBase, id: Node, **options: Unpack[Waiting]) -> Steps[NodeInfo]:
    """Return a node's labels and degree. Raises UnknownNode if the graph has no such node."""
    fields = {"id": ids([id], "id").tolist()[0], **options}
    return NodeInfo._of((yield from ask(self, "/node", fields, "GET")))


def neighbors(
    self: GraphBase,
    id: Node,
    *,
    direction: Literal["out", "in", "both"] | None = None,
    offset: int = 0,
    limit: int | None = None,
    **options: Unpack[Waiting],
) -> Steps[Neighbors]:
    """List a node's neighbours in node order, with the weight and the type of each edge."""
    page = {"offset": offset, "limit": ALL if limit is None else limit}
    fields = {"id": ids([id], "id").tolist()[0], "direction": direction, **page, **options}
    return Neighbors._of((yield from ask(self, "/neighbors", fields, "GET")))


def _query(graph: GraphBase, kind: str, /, **fields: Any) -> Steps[Any]:
    short = kind in ("cluster", "explain") or (isinstance(k := fields.get("k"), int) and k < LONG)
    answer = yield from ask(graph, f"/{kind}", prepared(fields), accept=JSON if short else NPZ)
    return _RESULTS[kind]._of(answer)


def prepared(fields: Fields, binary: bool = True) -> Fields:
    """Check a query's arguments, and convert them to the fields that the server takes."""
    fields |= seed_fields(fields.pop("seeds", None), fields.pop("weights", None), binary)
    if (features := fields.get("features")) is not None:
        if fields.get("nodes") is None and hasattr(features, "iloc"):
            fields["nodes"] = features.index
        try:
            array = np.asarray(features.toarray() if hasattr(features, "toarray") else features)
            fields["features"] = array if array.dtype.kind in "biuf" else array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InvalidInput(f"features must be a vector or matrix of numbers: {error}") from None
    for name in _NODE_LISTS:
        if fields.get(name) is not None:
            convert = ids_to_send if binary and name in ("among", "exclude") else ids
            fields[name] = convert(fields[name], name)
    if fields.get("test_edges") is not None:
        fields["test_edges"] = id_pairs(fields["test_edges"], "test_edges")
    factors: Any = fields.get("edge_types")
    if hasattr(factors, "items"):  # a dict, or a pandas Series
        fields["edge_types"] = dict(factors.items())
    elif isinstance(factors, Iterable):
        fields["edge_types"] = [factors] if isinstance(factors, str) else list(factors)
    for name in _LABEL_LISTS:
        if isinstance(labels := fields.get(name), Iterable):
            fields[name] = [labels] if isinstance(labels, str) else list(labels)
    return fields


def ask(
    graph: GraphBase, route: str, fields: Fields, method: str = "POST", accept: str = JSON
) -> Steps[Fields]:
    """Send a read request that waits for this client's own updates, and return its answer."""
    session = graph._session
    request = Send(method, graph._path + route, headers={"accept": accept})
    if "timeout" in fields:
        request = replace(request, timeout=fields.pop("timeout"))
    fields = {name: value for name, value in fields.items() if value is not None}
    if own := "min_version" not in fields and session.written(graph.name):
        fields["min_version"] = own
    if method == "GET":
        request = replace(request, params=fields)
    else:
        body, request.headers["content-type"] = _wire.write_query(fields)
        request = replace(request, body=body)
    try:
        return _wire.read((yield from session.send(request, "read")))
    except Timeout as error:
        if own and str(error).startswith("min_version"):
            error.add_note(
                "This client waits for its own last write. If the server's data were restored or"
                " made anew since then, use a new client, or pass min_version=0."
            )
        raise


def top_k_many(
    self: GraphBase,
    sources: Nodes | None = None,
    k: int = 10,
    *,
    source_label: str | None = None,
    progress: bool | Callable[[int, int], object] = False,
    **options: Unpack[Trimming],
) -> Steps[Rankings]:
    """Return the best `k` nodes for each of `sources`, or for each node with `source_label`.

    Many sources go in several requests, each with its own `timeout`. If the graph changes
    meanwhile, later rows describe later versions, and a warning says so. `progress` is True for a
    bar on stderr, or a function that is called with the sources done and their total.
    """
    if (sources is None) == (source_label is None):
        raise InvalidInput("give either sources or source_label")
    fields = prepared({"k": k, **options})
    versions = set[int]()
    if source_label is not None:
        sources = yield from _members(self, source_label, fields, versions)
    listed = ids(sources, "sources")
    if len(listed) == 0:  # the server still checks the fields, and warns of an unused label
        nothing = {"sources": listed} if source_label is None else {"source_label": source_label}
        return Rankings._of((yield from ask(self, "/top-k-many", fields | nothing, accept=NPZ)))
    report = partial(_show, self.name) if progress is True else progress
    most = max(_PART_SCORES // k, _BLOCK) if isinstance(k, int) and k > 0 else _FIRST_PART
    done = 0
    size = _FIRST_PART
    parts = list[Rankings]()
    skipped = list[Node]()
    while done < len(listed):
        size = min(size, most)
        part = listed[done : done + (size // _BLOCK * _BLOCK or size)]
        started = time.monotonic()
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
    scoped = fields.get("within_labels") is not None or bool(fields.get("avoid_labels"))
    if not parts:
        graph = "projection" if scoped else "graph"
        raise UnknownNode(f"sources: the {graph} has none of these nodes, such as {skipped[0]!r}")
    return _whole(Rankings._joined(parts), skipped, versions, scoped)


def _members(graph: GraphBase, label: str, fields: Fields, versions: set[int]) -> Steps[list[Node]]:
    """List a label's nodes, in pages if the server's limits call for that."""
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
    graph: GraphBase, sources: np.ndarray, fields: Fields, labelled: bool
) -> Steps[Rankings | None]:
    """Rank from some of the sources. Returns None if all of them were skipped as unknown."""
    try:
        answer = yield from ask(graph, "/top-k-many", fields | {"sources": sources}, accept=NPZ)
    except UnknownNode as error:
        if not str(error).startswith("sources"):
            raise
        if fields.get("ignore_unknown"):
            return None
        if labelled:  # the node is outside the projection, or was deleted after it was listed
            return (yield from _part(graph, sources, fields | {"ignore_unknown": True}, True))
        raise
    return Rankings._of(answer)


def _whole(rankings: Rankings, skipped: list[Node], versions: set[int], scoped: bool) -> Rankings:
    """Replace the warnings of the separate requests with ones that describe the whole result."""
    warnings = [text for text in rankings.warnings if not text.startswith("sources: skipped")]
    if skipped:
        some = ", ".join(f"{node!r:.80}" for node in skipped[:5])
        what = counted(len(skipped), "unknown node")
        if scoped:
            what = f"{counted(len(skipped), 'node')}, unknown or outside the projection"
        warnings.append(f"sources: skipped {what}, such as {some}")
    if len(versions) > 1:
        warnings.append(
            f"the graph went from version {min(versions)} to {max(versions)} meanwhile;"
            " `versions` has that of each row"
        )
    return replace(rankings, skipped=skipped, warnings=warnings)


def _show(graph: str, done: int, total: int) -> None:
    end = counted(total, "source") if done == total else None
    show_progress(f"Ranking in {graph}", done / total, end)
