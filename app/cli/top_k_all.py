"""`stackppr top-k-all`: the best k nodes of many sources, streamed to a file."""

import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer import Option

from stackppr_server.app import dask
from stackppr_server.app.cli import printable
from stackppr_server.app.cli.options import Data, GraphName, Jobs, Redis, Scheduler
from stackppr_server.app.cli.progress import stage
from stackppr_server.app.service import open_graph
from stackppr_server.indexer.errors import InvalidInput
from stackppr_server.indexer.index import cores
from stackppr_server.indexer.walks import DEFAULT_ALPHA
from stackppr_server.queries.kinds.many_sources import Ranker, Request, rank_on_cores
from stackppr_server.queries.request import Options
from stackppr_server.storage.edgefiles.options import counted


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
    k: Annotated[int, Option("--k", "-k", min=1, help="How many nodes for each source.")] = 10,
    alpha: Annotated[float | None, Option(help="Restart probability. Default: 0.15.")] = None,
    damping: Annotated[float | None, Option(help="1 − alpha.")] = None,
    relative_stderr: Annotated[
        float | None, Option(help="The goal of an estimate. Default: 0.02.")
    ] = None,
    epsilon: Annotated[float | None, Option(help="Guarantee this relative error,")] = None,
    delta: Annotated[float | None, Option(help="for scores above this (default: 1/n),")] = None,
    failure_probability: Annotated[
        float | None, Option(help="except with this probability (default: 1/n).")
    ] = None,
    tolerance: Annotated[float | None, Option(help="Prove this L1 error.")] = None,
    method: Annotated[str, Option(help="An algorithm by name.")] = "auto",
    min_score: Annotated[float, Option(min=0, max=1, help="Leave out lower scores.")] = 0,
    exclude_seeds: Annotated[
        bool, Option("--exclude-seeds", help="Leave each source out of its own ranking.")
    ] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    redis: Redis = None,
) -> None:
    """Write the top k of every node, or of listed nodes: source, rank, node, score, stderr."""
    from stackppr_server.storage.edgefiles.rankings import RankingWriter, read_ids
    from stackppr_server.storage.edgefiles.tables import table_format

    started = time.perf_counter()
    options = Options(
        alpha=_alpha(alpha, damping),
        method=method,
        epsilon=epsilon,
        delta=delta,
        failure_probability=failure_probability,
        tolerance=tolerance,
        relative_stderr=relative_stderr,
    )
    table_format(output)
    listed = [*(source or []), *(read_ids(sources) if sources else [])]
    warnings: Counter[str] = Counter()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the partial file is removed
    with ExitStack() as stack:
        workers = stack.enter_context(dask.connect(scheduler)) if scheduler else None
        with stage(f"Loading {name!r}"):
            index, version = open_graph(data, name, redis)
        nodes = np.arange(index.graph.n, dtype=np.uint32)
        if listed:
            nodes = index.ids.numbers(list(dict.fromkeys(listed)), "sources")
        request = Request(options, k, min_score, exclude_seeds, len(nodes))
        request.check(index)
        writer = stack.enter_context(RankingWriter(output, index.ids, request.estimates))
        if workers:
            parts = dask.rank(workers, data, index, request, nodes)
        else:
            with stage("Preparing"):
                parts = rank_on_cores(Ranker(index, request), nodes, jobs or cores())
        stack.enter_context(closing(parts))
        with stage(f"Ranking from {counted(len(nodes), 'source')}") as progress:
            done = 0
            for part in parts:
                writer.add(part.sources, part.counts, part.nodes, part.scores, part.stderr)
                warnings += part.warnings
                progress(done := done + len(part.sources), len(nodes))
    for warning, count in warnings.most_common(5):
        typer.echo(f"warning, for {counted(count, 'source')}: {warning}", err=True)
    typer.echo(
        f"Wrote {counted(writer.rows, 'row')} for {counted(len(nodes), 'source')} to "
        f"{printable(output)}: alpha {options.alpha:g}, version {version}, "
        f"in {time.perf_counter() - started:.1f} s"
    )


def _alpha(alpha: float | None, damping: float | None) -> float:
    if alpha is not None and damping is not None:
        raise InvalidInput("give --alpha or --damping, not both")
    if damping is not None:
        if not 0 <= damping < 1:
            raise InvalidInput(f"damping must be at least 0 and below 1, not {damping}")
        return round(1 - damping, 15)  # so that 0.85 means the very α of the stored walks
    if alpha is not None and 0.5 < alpha <= 1:
        typer.echo("warning: alpha is the restart probability; NetworkX's is --damping", err=True)
    return DEFAULT_ALPHA if alpha is None else alpha
