"""`stackppr verify`."""

from typing import Annotated

import typer

from app.cli.options import Data, Redis
from app.cli.stored import Graphs, chosen, each
from app.service.checks import check_against_fresh_build
from storage.directory import DataDirectory
from storage.store import GraphStore


def verify(
    data: Data,
    graphs: Graphs = None,
    deep: Annotated[
        bool, typer.Option("--deep", help="Also compare each index with a fresh build.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Check every checksum and replay every log. Safe beside a running server."""

    def check(store: GraphStore) -> str:
        state = store.read()
        if deep:
            check_against_fresh_build(state.index)
        graph = state.index.graph
        return f"ok, version {state.version}, {graph.nodes:,} nodes, {graph.edges:,} edges"

    each(chosen(DataDirectory(data, redis), graphs), check)
