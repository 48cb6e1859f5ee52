"""`stackppr top-k-all` streams the best k nodes of many sources to a file."""

import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from app import dask
from app.cli import printable, steering
from app.cli.options import (
    Alpha,
    AmongLabel,
    Damping,
    Data,
    DegreePower,
    Delta,
    Epsilon,
    ExcludeLabel,
    ExcludeNeighbors,
    ExcludeNeighborsOf,
    ExcludeSeeds,
    FailureProbability,
    GraphName,
    IgnoreUnknown,
    Jobs,
    Method,
    MinScore,
    Redis,
    RelativeStderr,
    RequireLabel,
    Scheduler,
    Tolerance,
)
from app.cli.progress import stage
from app.service import open_state
from app.service.kinds.base import NO_LIMITS, Context
from app.service.kinds.fields import Fields
from app.service.kinds.many import TopKMany
from indexer.cancel import NEVER
from indexer.errors import InvalidInput
from indexer.quotas import cores
from queries.engine import Engine
from queries.kinds.many_sources import Ranker, Request, rank_on_cores
from storage.directory import DataDirectory
from storage.edgefiles.report import counted
from storage.store import GraphStore


def top_k_all(
    name: GraphName,
    data: Data,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".csv, .tsv or .jsonl (add .gz to compress), or .parquet.",
        ),
    ],
    source: Annotated[
        list[str] | None, Option(metavar="NODE", help="A source; repeat it. Default: every node.")
    ] = None,
    sources: Annotated[
        Path | None, Option(metavar="FILE", help="A text file of sources, one on each line.")
    ] = None,
    source_label: Annotated[
        str | None, Option(metavar="LABEL", help="The sources are the nodes with this label.")
    ] = None,
    k: Annotated[int, Option("--k", "-k", min=1, help="How many nodes for each source.")] = 10,
    alpha: Alpha = None,
    damping: Damping = None,
    relative_stderr: RelativeStderr = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    failure_probability: FailureProbability = None,
    tolerance: Tolerance = None,
    method: Method = "auto",
    min_score: MinScore = 0,
    exclude_seeds: ExcludeSeeds = False,
    among_label: AmongLabel = None,
    require_label: RequireLabel = None,
    exclude_label: ExcludeLabel = None,
    exclude_neighbors: ExcludeNeighbors = False,
    exclude_neighbors_of: ExcludeNeighborsOf = None,
    degree_power: DegreePower = 0,
    ignore_unknown: IgnoreUnknown = False,
    edge_type: steering.EdgeType = None,
    direction: steering.Direction = None,
    within_label: steering.WithinLabel = None,
    avoid_label: steering.AvoidLabel = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    partition: Annotated[
        bool, Option("--partition", help="With --scheduler: give each worker nearby sources.")
    ] = False,
    redis: Redis = None,
) -> None:
    """Write the top k of every node, or of listed nodes: source, rank, node, score, stderr."""
    from storage.edgefiles.output import RankingWriter, read_ids, table_format

    started = time.perf_counter()
    if source_label is not None and (source or sources):
        raise InvalidInput("give either --source-label or a list of sources")
    if partition and not scheduler:
        raise InvalidInput("--partition shares sources among Dask workers, so it needs --scheduler")
    table_format(output)
    listed = list(dict.fromkeys([*(source or []), *(read_ids(sources) if sources else [])]))
    fields: Fields = {"sources": listed or None, "source_label": source_label, "k": k}
    fields |= {"alpha": alpha, "damping": damping, "method": method, "tolerance": tolerance}
    fields |= {"epsilon": epsilon, "delta": delta, "failure_probability": failure_probability}
    fields |= {"relative_stderr": relative_stderr, "min_score": min_score}
    fields |= {"among_labels": among_label or None, "exclude_labels": exclude_label}
    fields |= {"require_labels": require_label, "exclude_neighbors_of": exclude_neighbors_of}
    fields |= steering.fields(edge_type, direction, within_label, avoid_label)
    fields |= {"exclude_seeds": exclude_seeds, "exclude_neighbors": exclude_neighbors}
    fields |= {"degree_power": degree_power, "ignore_unknown": ignore_unknown}
    asked = TopKMany.parse(fields)
    options = asked.options()
    if asked.alpha_warnings():
        typer.echo("warning: alpha is the restart probability; NetworkX's is --damping", err=True)
    warnings: Counter[str] = Counter()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the partial file is removed
    with ExitStack() as stack:
        workers = stack.enter_context(dask.connect(scheduler)) if scheduler else None
        with stage(f"Loading {name!r}"):
            state = open_state(data, name, redis)
        index = state.index
        context = asked.steered(Context(Engine(index), NO_LIMITS, NEVER))
        projected = context.engine.index
        everyone = not listed and source_label is None
        nodes = projected.nodes() if everyone else asked.source_numbers(context)[0]
        trim = asked.trim(context)
        for warning in context.warnings:
            typer.echo(f"warning: {warning}", err=True)
        request = Request.of(projected, options, trim, nodes, asked.projection())
        writer = stack.enter_context(RankingWriter(output, index.ids, request.estimates))
        if workers:
            store = GraphStore(DataDirectory(data), name)
            parts = dask.rank(workers, store, state, request, nodes, partition)
        else:
            with stage("Preparing"):
                parts = rank_on_cores(Ranker(index, request), nodes, jobs or cores())
        stack.enter_context(closing(parts))
        with stage(f"Ranking from {counted(len(nodes), 'source')}") as progress:
            done = 0
            for part in parts:
                state.files.check()
                writer.add(part.sources, part.counts, part.nodes, part.scores, part.stderr)
                warnings += part.warnings
                done += len(part.sources)
                progress(done, len(nodes))
    for warning, count in warnings.most_common(5):
        typer.echo(f"warning, for {counted(count, 'source')}: {warning}", err=True)
    typer.echo(
        f"Wrote {counted(writer.rows, 'row')} for {counted(len(nodes), 'source')} to "
        f"{printable(output)}: alpha {options.alpha:g}, version {state.version}, "
        f"in {time.perf_counter() - started:.1f} s"
    )
