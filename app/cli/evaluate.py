"""`stackppr evaluate` scores a grid of α and `degree_power` on held-out edges."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer import Option

from app.cli import printable, steering
from app.cli.options import AmongLabel, Data, ExcludeLabel, GraphName, Redis, RequireLabel
from app.cli.progress import stage
from app.http.protocol.formats import write_json
from app.service import open_state
from app.service.kinds.base import NO_LIMITS, Context
from app.service.kinds.evaluate import Evaluate
from app.service.kinds.fields import Fields
from indexer.cancel import NEVER
from indexer.graph.nodes import NodeId
from queries.engine import Engine
from storage.edgefiles import ReadOptions, read_edges
from storage.edgefiles.report import counted


def evaluate(
    name: GraphName,
    data: Data,
    source_label: Annotated[
        str | None, Option(metavar="LABEL", help="Test the nodes with this label. Default: all.")
    ] = None,
    holdout: Annotated[
        float | None, Option(help="The share of each source's edges to hold out. Default: 0.2.")
    ] = None,
    test_edges: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="In place of those two: the edges to find, in a table's first two columns.",
        ),
    ] = None,
    sample: Annotated[int, Option(metavar="N", help="Rank at most this many sources.")] = 500,
    seed: Annotated[int, Option(help="Decides which sources and edges are picked.")] = 0,
    k: Annotated[int, Option("--k", "-k", help="The length of each ranking.")] = 20,
    alpha: Annotated[
        list[float] | None,
        Option(help="A restart probability to try; may repeat. Default: 0.15, 0.5, 0.7 and 0.9."),
    ] = None,
    degree_power: Annotated[
        list[float] | None,
        Option(help="A power to try; may repeat. Default: 0, 0.2, 0.4, 0.6 and 0.8."),
    ] = None,
    relative_stderr: Annotated[
        float | None, Option(help="The goal of an estimate. Default: 0.02.")
    ] = None,
    tolerance: Annotated[float | None, Option(help="Rank exactly, to this L1 error.")] = None,
    among_label: AmongLabel = None,
    require_label: RequireLabel = None,
    exclude_label: ExcludeLabel = None,
    ignore_unknown: Annotated[
        bool, Option("--ignore-unknown", help="Skip test edges of nodes that the graph lacks.")
    ] = False,
    edge_type: steering.EdgeType = None,
    direction: steering.Direction = None,
    within_label: steering.WithinLabel = None,
    avoid_label: steering.AvoidLabel = None,
    redis: Redis = None,
    json: Annotated[bool, Option("--json", help="Print the answer as the server would.")] = False,
) -> None:
    """Hold out edges, and print recall, NDCG and coverage for each alpha and degree power."""
    state = open_state(data, name, redis)
    asked = Evaluate.parse(
        {
            "source_label": source_label,
            "holdout": holdout,
            "test_edges": test_edges and _read_pairs(test_edges, state.index.kinds),
            "sample": sample,
            "seed": seed,
            "k": k,
            "alphas": alpha or None,
            "degree_powers": degree_power or None,
            "relative_stderr": relative_stderr,
            "tolerance": tolerance,
            "among_labels": among_label or None,
            "require_labels": require_label,
            "exclude_labels": exclude_label,
            "ignore_unknown": ignore_unknown,
            **steering.fields(edge_type, direction, within_label, avoid_label),
        }
    )
    started = time.perf_counter()
    with stage("Evaluating"):
        answer = asked.run(Context(Engine(state.index), NO_LIMITS, NEVER))
    state.files.check()
    answer["version"] = state.version
    answer["elapsed_ms"] = round((time.perf_counter() - started) * 1000, 3)
    if json:
        typer.echo(write_json(answer))
    else:
        _print_table(answer)


def _read_pairs(path: Path, kinds: tuple[str, str] | None) -> list[list[NodeId]]:
    """Read a file's edges. On a bipartite graph, ids get their prefixes as they do in a build."""
    options = ReadOptions(
        source_column="1",
        target_column="2",
        unweighted=True,
        bipartite=",".join(kinds) if kinds else None,
        same_ids=not kinds,
    )
    edges, _ = read_edges(path, options)
    ends = [edges.ids.take(nodes) for nodes in (edges.sources, edges.targets)]
    return np.column_stack(ends).tolist()


def _print_table(answer: Fields) -> None:
    recall, ndcg = f"recall@{answer['k']}", f"NDCG@{answer['k']}"
    typer.echo(f"alpha  degree_power  {recall:>10}  stderr  {ndcg:>8}  coverage")
    line = (
        "{alpha:5g}  {degree_power:12g}  {recall:10.4f}  {recall_stderr:6.4f}  {ndcg:8.4f}"
        "  {coverage:8.4f}"
    )
    for setting in answer["settings"]:
        typer.echo(line.format(**setting))
    typer.echo(
        "best NDCG: --alpha {alpha:g} --degree-power {degree_power:g}".format(**answer["best"])
    )
    typer.echo(
        f"{counted(len(answer['test_sources']), 'test edge')} of "
        f"{counted(answer['source_count'], 'source')}, a catalogue of "
        f"{counted(answer['catalogue_size'], 'node')}, version {answer['version']}",
        err=True,
    )
    for warning in answer["warnings"]:
        typer.echo(f"warning: {printable(warning)}", err=True)
