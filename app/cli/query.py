"""`stackppr query` prints a ranking straight from the data directory."""

import time
from typing import Annotated, Any

import typer
from rich.cells import cell_len
from typer import Option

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
    Method,
    MinScore,
    Redis,
    RelativeStderr,
    RequireLabel,
    Tolerance,
)
from app.http.protocol.formats import write_json
from app.service import open_state
from app.service.kinds import KINDS
from app.service.kinds.base import NO_LIMITS, Context
from app.service.kinds.fields import Fields
from indexer.cancel import NEVER
from indexer.errors import InvalidInput
from queries.engine import Engine


def query(
    name: GraphName,
    data: Data,
    source: Annotated[
        list[str] | None, Option(metavar="NODE", help="Rank from this node; repeat for several.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NODE", help="Rank nodes by the score they give this one.")
    ] = None,
    explain: Annotated[
        str | None, Option(metavar="NODE", help="Say why this node has its score from --source.")
    ] = None,
    k: Annotated[int, Option("--k", "-k", help="How many nodes to print.")] = 10,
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
    redis: Redis = None,
    json: Annotated[bool, Option("--json", help="Print the answer as the server would.")] = False,
) -> None:
    """Print a ranking, with no server. Without --source or --target, it is global PageRank."""
    fields: dict[str, Any] = {"k": k, "alpha": alpha, "damping": damping, "method": method}
    fields |= {"epsilon": epsilon, "tolerance": tolerance, "exclude_seeds": exclude_seeds}
    fields |= {"delta": delta, "failure_probability": failure_probability}
    fields |= {"relative_stderr": relative_stderr, "min_score": min_score}
    fields |= {"among_labels": among_label or None, "exclude_labels": exclude_label}
    fields |= {"require_labels": require_label, "exclude_neighbors_of": exclude_neighbors_of}
    fields |= steering.fields(edge_type, direction, within_label, avoid_label)
    fields |= {"exclude_neighbors": exclude_neighbors, "degree_power": degree_power}
    fields |= {"ignore_unknown": ignore_unknown}
    if source and target is not None:
        raise InvalidInput("give either --source or --target")
    if explain is not None and not source:
        raise InvalidInput("--explain needs --source")
    if source:
        kind, start = "top-k", {"source": source[0]} if len(source) == 1 else {"seeds": source}
    else:
        kind, start = ("pagerank", {}) if target is None else ("single-target", {"target": target})
    if explain is not None:
        kind = "explain"
        # Filters change no score, so the command that gave a ranking also explains its nodes.
        fields = {name: fields[name] for name in fields.keys() & KINDS[kind].model_fields.keys()}
        fields["target"] = explain
    asked = KINDS[kind].parse({**fields, **start})
    state = open_state(data, name, redis)
    started = time.perf_counter()
    answer = asked.run(Context(Engine(state.index), NO_LIMITS, NEVER))
    state.files.check()
    answer["version"] = state.version
    answer["elapsed_ms"] = round((time.perf_counter() - started) * 1000, 3)
    if json:
        typer.echo(write_json(answer))
        return
    if explain is None:
        _print_table(answer)
    else:
        _print_explanation(answer)
    about = "alpha {alpha:g}, {accuracy[kind]}, method {method}, version {version}"
    typer.echo(about.format(**answer), err=True)
    for warning in answer["warnings"]:
        typer.echo(f"warning: {warning}", err=True)


def _print_explanation(answer: Fields) -> None:
    typer.echo(f"score  {answer['score']:<11.6g}  {printable(answer['target'])}")
    for part, entries in (("seed", answer["seeds"]), ("via", answer["via"])):
        for entry in entries:
            typer.echo(f"{part:5}  {entry['score']:<11.6g}  {printable(entry['node'])}")
    for path in answer["paths"]:
        typer.echo(f"path   {path['score']:<11.6g}  {' > '.join(map(printable, path['nodes']))}")


def _print_table(answer: Fields) -> None:
    names = [printable(node) for node in answer["nodes"]]
    width = max(map(cell_len, ["node", *names]))
    errors = answer["stderr"]
    typer.echo(f"rank  {'node':{width}}  {'score' if errors is None else 'score        stderr'}")
    for place, (name, score) in enumerate(zip(names, answer["scores"], strict=True)):
        figures = f"{score:.6g}" if errors is None else f"{score:<11.6g}  {errors[place]:.2g}"
        typer.echo(f"{place + 1:4}  {name}{' ' * (width - cell_len(name))}  {figures}")
