"""`stackppr build`: from an edge file to an index in the data directory."""

import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.filesize import decimal as size
from typer import Argument, Option

from stackppr_server.app import dask
from stackppr_server.app.cli import printable
from stackppr_server.app.cli.options import Data, Jobs, Redis, Scheduler
from stackppr_server.app.cli.progress import stage
from stackppr_server.app.service import check_install, install_graph
from stackppr_server.indexer.index import Index, IndexSettings
from stackppr_server.storage.edgefiles import ReadOptions, read_edges
from stackppr_server.storage.edgefiles.options import counted

_file: Any = partial(Option, rich_help_panel="Reading the file")
_index: Any = partial(Option, rich_help_panel="The index")


def build(
    file: Annotated[
        Path,
        Argument(
            metavar="EDGES",
            help="CSV, TSV, a whitespace list, Matrix Market, .npz or Parquet; plain, gzip or zip.",
        ),
    ],
    data: Data,
    graph: Annotated[str, Option(metavar="NAME", help="The graph to create or replace.")],
    undirected: Annotated[bool, _file("--undirected", help="Edges go both ways.")] = False,
    directed: Annotated[
        bool, _file("--directed", help="Edges go one way, whatever the file says.")
    ] = False,
    source_column: Annotated[
        str | None, _file(metavar="C", help="A name in the header, or a number from 1.")
    ] = None,
    target_column: Annotated[str | None, _file(metavar="C", help="The same for targets.")] = None,
    weight_column: Annotated[str | None, _file(metavar="C", help="The same for weights.")] = None,
    unweighted: Annotated[bool, _file("--unweighted", help="Ignore any weights.")] = False,
    header: Annotated[
        bool | None, _file("--header/--no-header", help="Whether a row names the columns.")
    ] = None,
    skip_lines: Annotated[int, _file(metavar="N", help="Ignore the first N lines.")] = 0,
    delimiter: Annotated[
        str | None, _file(metavar="D", help="comma, semicolon, tab, space, pipe or one sign.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, _file(help="The decimal mark of weights.")
    ] = None,
    comments: Annotated[
        str | None, _file(metavar="SIGN", help="The sign that starts a comment, or none.")
    ] = None,
    encoding: Annotated[str | None, _file(metavar="NAME", help="Such as cp1251.")] = None,
    member: Annotated[
        str | None, _file(metavar="NAME", help="The file to read from a zip archive.")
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
    options = ReadOptions(
        undirected=undirected,
        directed=directed,
        source_column=source_column,
        target_column=target_column,
        weight_column=weight_column,
        unweighted=unweighted,
        header=header,
        skip_lines=skip_lines,
        delimiter=delimiter,
        decimal=decimal,
        comments=comments,
        encoding=encoding,
        member=member,
    )
    check_install(data, graph)
    with dask.connect(scheduler) if scheduler else nullcontext() as workers:
        with stage(f"Reading {printable(file.name)}") as progress:
            edges, report = read_edges(file, options, progress=progress)
        for line in report.lines():
            typer.echo(printable(line))
        if workers:
            with stage("Building forests and walks on Dask") as progress:
                fill = partial(dask.build, workers, edges, settings, progress)
                installed = install_graph(data, graph, fill, redis)
        else:
            with stage("Building forests and walks") as progress:
                index = Index.build(edges, settings, threads=jobs, progress=progress)
            del edges
            with stage("Writing the index"):
                installed = install_graph(data, graph, index, redis)
    typer.echo(
        f"{'Replaced' if installed.replaced else 'Built'} {graph!r} in {printable(data)}: "
        f"{counted(report.nodes, 'node')}, {counted(report.edges, 'edge')}, "
        f"{counted(forests, 'forest')}; {size(installed.disk_bytes)} on disk, "
        f"in {time.perf_counter() - started:.1f} s"
    )
