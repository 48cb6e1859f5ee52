"""This module is `stackppr export`, which writes a graph to a file that `build` reads back."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from app.cli import printable
from app.cli.options import Data, GraphName, Redis
from app.cli.progress import stage
from app.service import open_state
from storage.edgefiles import write_edges
from storage.edgefiles.report import counted


def export(
    name: GraphName,
    data: Data,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".csv, .tsv or .txt (add .gz to compress), .parquet or .npz. "
            "Default: TSV on standard output.",
        ),
    ] = None,
    redis: Redis = None,
) -> None:
    """Write a graph's edges and labels, with every acknowledged update. Safe beside a server."""
    with stage(f"Exporting {name!r}"):
        state = open_state(data, name, redis)
        edges = state.index.edges()
        state.files.check()
        if output:
            write_edges(output, edges)
    if not output:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "edges.tsv")
            write_edges(path, edges)
            with path.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
    size = f"{counted(len(edges.ids), 'node')} and {counted(len(edges.sources), 'edge')}"
    where = f" to {printable(output)}" if output else ""
    typer.echo(f"Wrote {size} of version {state.version}{where}", err=True)
