"""This module is `stackppr build`, which indexes an edge file into the data directory."""

import time
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.filesize import decimal as size
from typer import Argument, Option

from app import dask
from app.cli import printable
from app.cli.options import Data, Jobs, Redis, Scheduler
from app.cli.progress import stage
from app.service import check_install, install_graph
from indexer.index import IndexSettings
from storage.edgefiles import ReadOptions, read_edges
from storage.edgefiles.options import Layout
from storage.edgefiles.report import counted
from storage.snapshots.snapshot import Draft

_file: Any = partial(Option, rich_help_panel="Reading the file")
_nodes: Any = partial(Option, rich_help_panel="Nodes and labels")
_edges: Any = partial(Option, rich_help_panel="Edge types and recency")
_index: Any = partial(Option, rich_help_panel="The index")


def build(
    context: typer.Context,
    file: Annotated[
        Path,
        Argument(
            metavar="EDGES",
            help="A table, a matrix or a graph file, compressed or not; a folder of part files; "
            "or - for standard input.",
        ),
    ],
    data: Data,
    graph: Annotated[str, Option(metavar="NAME", help="The graph to create or replace.")],
    undirected: Annotated[bool, _file("--undirected", help="Edges go both ways.")] = False,
    directed: Annotated[
        bool, _file("--directed", help="Edges go one way, whatever the file says.")
    ] = False,
    bipartite: Annotated[
        str | None,
        _nodes(
            metavar="KIND,KIND",
            help="The ends are two kinds of thing: with user,item, ids become user:1 and item:1, "
            "with those labels. Undirected unless --directed.",
        ),
    ] = None,
    same_ids: Annotated[
        bool, _nodes("--same-ids", help="The ends are one kind of thing, whatever the header says.")
    ] = False,
    nodes: Annotated[
        str | None,
        _nodes(
            metavar="FILE",
            help="A table of id and label, whose nodes exist even without edges. "
            "It may be another member of the archive, or another sheet.",
        ),
    ] = None,
    id_column: Annotated[
        str | None, _nodes(metavar="C", help="The column or node attribute that holds ids.")
    ] = None,
    label_column: Annotated[
        str | None, _nodes(metavar="C", help="The column or node attribute that becomes labels.")
    ] = None,
    label_separator: Annotated[
        str | None, _nodes(metavar="SIGN", help="What stands between the labels in one cell.")
    ] = None,
    text_ids: Annotated[
        bool, _nodes("--text-ids", help="Keep ids as they are written: 2.0 is not 2.")
    ] = False,
    layout: Annotated[Layout | None, _file(help="What the lines of a table are.")] = None,
    source_column: Annotated[
        str | None, _file(metavar="C", help="A name in the header, or a number from 1.")
    ] = None,
    target_column: Annotated[str | None, _file(metavar="C", help="The same for targets.")] = None,
    weight_column: Annotated[str | None, _file(metavar="C", help="The same for weights.")] = None,
    type_column: Annotated[
        str | None, _edges(metavar="C", help="The column that gives each edge its type.")
    ] = None,
    time_column: Annotated[
        str | None,
        _edges(metavar="C", help="The column of times, in epoch seconds or ISO 8601."),
    ] = None,
    half_life: Annotated[
        str | None,
        _edges(metavar="DURATION", help="The time in which a weight halves, such as 30d or 12h."),
    ] = None,
    unweighted: Annotated[bool, _file("--unweighted", help="Ignore any weights.")] = False,
    count_repeats: Annotated[
        bool, _file("--count-repeats", help="With no weights, an edge weighs as many as its rows.")
    ] = False,
    drop_negative: Annotated[
        bool, _file("--drop-negative", help="Leave out rows with a negative weight or rating.")
    ] = False,
    drop_missing: Annotated[
        bool, _file("--drop-missing", help="Leave out rows with an empty source or target.")
    ] = False,
    header: Annotated[
        bool | None, _file("--header/--no-header", help="Whether a row names the columns.")
    ] = None,
    skip_lines: Annotated[int, _file(metavar="N", help="Ignore the first N lines.")] = 0,
    delimiter: Annotated[
        str | None, _file(metavar="D", help="comma, semicolon, tab, space, pipe, :: or one sign.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, _file(help="The decimal mark of weights.")
    ] = None,
    comments: Annotated[
        str | None, _file(metavar="SIGNS", help="The signs that start a comment, or none.")
    ] = None,
    encoding: Annotated[str | None, _file(metavar="NAME", help="Such as cp1251.")] = None,
    member: Annotated[
        str | None, _file(metavar="NAME", help="The file of an archive or folder, or the sheet.")
    ] = None,
    forests: Annotated[int, _index(help="How many forests to store.")] = IndexSettings.forests,
    meta_alpha: Annotated[
        float, _index(help="The alpha of the stored forests; smaller ones are adapted from it.")
    ] = IndexSettings.meta_alpha,
    seed: Annotated[int, _index(help="The same graph and seed give the same index.")] = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    redis: Redis = None,
) -> None:
    """Index an edge file. The format is told from the content, and printed."""
    started = time.perf_counter()
    settings = IndexSettings(forests, meta_alpha, seed)
    table = Path(nodes) if nodes and (nodes == "-" or Path(nodes).exists()) else None
    flags: dict[str, Any] = context.params | {"nodes": None if table else nodes}
    options = ReadOptions(**{field.name: flags[field.name] for field in fields(ReadOptions)})
    check_install(data, graph)
    with dask.connect(scheduler) if scheduler else nullcontext() as workers:
        with stage(f"Reading {printable(file.name)}") as progress:
            edges, report = read_edges(file, options, progress=progress, nodes=table)
        for line in report.lines():
            typer.echo(printable(line))
        where = " on Dask" if workers else ""
        with stage(f"Building forests and walks{where}") as progress:
            if workers:
                fill = partial(dask.build, workers, edges, settings, progress)
            else:
                fill = partial(
                    Draft.build, edges=edges, settings=settings, threads=jobs, progress=progress
                )
            installed = install_graph(data, graph, fill, redis)
    typer.echo(
        f"{'Replaced' if installed.replaced else 'Built'} {graph!r} in {printable(data)}: "
        f"{counted(report.nodes, 'node')}, {counted(report.edges, 'edge')}, "
        f"{counted(forests, 'forest')}; {size(installed.disk_bytes)} on disk, "
        f"in {time.perf_counter() - started:.1f} s"
    )
