"""Declares the keywords that several methods share. Each is the HTTP field of the same name."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal, TypedDict

from stackppr._nodes import Nodes

Labels = str | Iterable[str]


class Waiting(TypedDict, total=False):
    """These keywords say which version a request waits for, and how long."""

    min_version: int | None
    """Wait for this version of the graph. Default: the last that this client wrote."""
    timeout: float | None
    """Seconds to wait for the answer, in place of the client's."""


class Steering(Waiting, total=False):
    """These keywords steer the walk: the answer is that of the graph which they describe."""

    edge_types: str | Iterable[str] | Mapping[str, float] | None
    """The types of edge to follow, or a factor for each one's weights. "*" stands for the rest."""
    direction: Literal["out", "in", "both"] | None
    """Follow the arrows (the default), go against them, or do both."""
    within_labels: Labels | None
    """Visit only nodes with this label, or with any of these."""
    avoid_labels: Labels | None
    """Never visit a node with this label, or with any of these."""


class Scoring(Steering, total=False):
    """These keywords set the restart probability, the accuracy and the method."""

    alpha: float | None
    """The restart probability; default 0.15. NetworkX's `alpha` is `damping`."""
    damping: float | None
    """1 − alpha."""
    tolerance: float | None
    """Ask for an exact answer, with at most this error."""
    epsilon: float | None
    """Ask for a guaranteed relative error, for scores above `delta`."""
    delta: float | None
    failure_probability: float | None
    relative_stderr: float | None
    """The mean relative standard error that an estimate should reach."""
    method: str | None
    """An algorithm by name; default `auto`."""


class Trimming(Scoring, total=False):
    """These keywords choose which nodes a ranking keeps."""

    min_score: float | None
    among: Nodes | None
    """Keep only these nodes."""
    exclude: Nodes | None
    exclude_seeds: bool | None
    among_labels: Labels | None
    """Keep only nodes with this label, or with any of these."""
    require_labels: Labels | None
    """Keep only nodes with all of these labels."""
    exclude_labels: Labels | None
    exclude_neighbors: bool | None
    """Drop the seeds' out-neighbours: what a user has already seen."""
    exclude_neighbors_of: Nodes | None
    """Drop these nodes' out-neighbours: a user's history, when the seeds are a basket."""
    degree_power: float | None
    """From 0 to 1: divide each score by the node's total in-weight to this power."""
    ignore_unknown: bool | None
    """Skip unknown ids, with a warning."""


class Seeding(Scoring, total=False):
    """These keywords go with `cluster` and `explain`."""

    ignore_unknown: bool | None
    """Skip unknown seeds, with a warning."""


class Indexing(TypedDict, total=False):
    """These keywords set how a graph is indexed."""

    forests: int | None
    meta_alpha: float | None
    seed: int | None


class Reading(Indexing, total=False):
    """These keywords say how `create` reads its edges."""

    undirected: bool | None
    directed: bool | None
    """Turn an undirected graph into one with an arc each way."""
    unweighted: bool | None
    count_repeats: bool | None
    """With no weights, give an edge the number of its rows as its weight, as `add` would."""
    bipartite: tuple[str, str] | str | None
    """The kinds of thing at an edge's two ends, such as ("user", "item"): ids become `user:1`."""
    same_ids: bool | None
    """The two ends are the same kind of thing, whatever their columns are called."""
    labels: Mapping[str, Nodes] | None
    """The nodes of each label."""
    nodes: Any
    """Beside edges or a DataFrame: nodes that may have no edge. For a matrix: its rows' ids.

    Or a table of `id` and `label`, as a path or a DataFrame.
    """
    weight: str | None
    """For NetworkX and igraph: the edge attribute; default "weight", and None for none."""
    source_column: str | int | None
    """For a DataFrame, a column's label. For a file or rows, its name or its number from 1."""
    target_column: str | int | None
    weight_column: str | int | None
    type_column: str | int | None
    """The column that gives each edge its type. Rows of (u, v, weight, type) need not name it."""
    time_column: str | int | None
    """The column of times: epoch seconds, ISO 8601 or datetimes. It needs `half_life`."""
    half_life: str | float | timedelta | None
    """The time in which an edge's weight halves, such as "30d". A number is in seconds."""
    drop_negative: bool | None
    """Leave out the rows whose weight or rating is negative."""
    drop_missing: bool | None
    """Leave out a table's rows whose source or target is empty."""
    layout: Literal["edges", "adjacency", "matrix", "counted", "edge_index", "metis"] | None
    text_ids: bool | None
    id_column: str | int | None
    """This and the next are columns of a table that is given as `nodes`."""
    label_column: str | int | None
    label_separator: str | None
    """The text between several labels in one cell of that table."""
    header: bool | None
    """This and the following are for files only."""
    skip_lines: int | None
    delimiter: str | None
    decimal: Literal["point", "comma"] | None
    comments: str | None
    encoding: str | None
    member: str | None
