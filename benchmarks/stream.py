"""Reads and writes on a graph that a stream of clicks keeps changing.

`python -m benchmarks.stream DATA twitter --seconds 10` tries one case, and leaves the docs alone.
"""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import plots, released
from benchmarks.client_process import BULK_EDGES, ClientProcess
from benchmarks.measure import (
    at_least,
    at_most,
    duration,
    figure,
    in_turns,
    section,
    table,
)
from benchmarks.served import CLICK_CONNECTIONS, CLICK_RATE, GOWALLA, ServedGraph, trial
from benchmarks.traffic import Clients, drive, on_last_core, saturate, throughput

GRAPHS = ("twitter", "slashdot", "lfr-1m", GOWALLA)
ROADS, ROADS_ALPHA = "roads-ny", 0.001  # where `auto` uses the StackIndex on a still graph
WRITES = "writes"
CASES = (*GRAPHS, ROADS, WRITES)
SECONDS, STILL, AFTER = 60, 8, 5
READERS, WRITERS = 8, 16
BATCH = 1000


def _each_second(clients: Clients, start: float, stop: float) -> list[int]:
    answered = [each.answered for each in clients.exchanges if each.ok]
    return np.histogram(answered, np.arange(start, stop + 0.5))[0].tolist()


def _stream(graph: ServedGraph, seconds: float, checkout: Path | None) -> dict:
    """Read throughout, while the graph is first still, then clicked on, and then still again."""
    start, after = min(STILL, seconds / 2), min(AFTER, seconds)
    stop = start + seconds
    # `auto` learns meanwhile, and at a small α it has forests made, which takes longer.
    warm_up = 2 * STILL if graph.name == ROADS else min(start, STILL / 2)
    readers = Clients(graph.reads(), READERS, stop + after)
    clicks, writers = graph.click_stream(start, stop)
    with graph.serve(checkout=checkout) as server, on_last_core():
        saturate(server, readers.requests[::-1], READERS, warm_up)
        drive(server, readers, writers)
    result = {
        "still": readers.answers_a_second(0, start),
        "during": readers.answers_a_second(start, stop),
        "after": readers.answers_a_second(stop, stop + after),
        "p99_still": readers.latency(99, 0, start),
        "p99": readers.latency(99, start, stop),
        "accepted": sum(each.ok for each in writers.exchanges) / writers.scheduled,
        "p99_write": writers.latency(99),
        "failures": [body.decode() for body in readers.failures() + writers.failures()][:3],
        "start": start,
        "reads": _each_second(readers, 0, stop + after),
        "writes": _each_second(writers, 0, stop + after),
    }
    if checkout:
        return result
    during = [each for each in readers.exchanges if start + seconds / 10 < each.answered < stop]
    return result | graph.accuracy(during, seconds / 8, clicks, writers.exchanges)


def _one_graph(data: Path, name: str, seconds: float, checkout: Path | None) -> dict:
    query = {"alpha": ROADS_ALPHA} if name == ROADS else {}
    graph = ServedGraph(data, name, **query)
    result = _stream(graph, seconds, None)
    if checkout:
        result["released"] = _stream(graph, seconds, checkout)
    return result


def _writes(data: Path, seconds: float, checkout: Path | None) -> dict:
    """Measure the rates of writes with no readers, ours and the release's in turns."""
    graph = ServedGraph(data, "twitter")
    rounds, singles = 3, graph.adds(graph.clicks(100_000))
    batches = graph.adds(graph.clicks(200 * BATCH, seed=2), BATCH)
    codes = {"ours": None, "released": checkout} if checkout else {"ours": None}
    measures = {}
    with ExitStack() as running:
        for who, code in codes.items():
            server = running.enter_context(graph.serve(checkout=code))
            with on_last_core():
                client = running.enter_context(ClientProcess(server.url, code))
            client("bulk_add")  # waits for the corpus to be built
            throughput(server, singles, WRITERS, 0.2)  # gives the graph weights
            measures |= {
                f"{who} one": partial(throughput, server, singles, 1, seconds / 2),
                f"{who} many": partial(throughput, server, singles, WRITERS, seconds),
                f"{who} bulk": partial(client, "bulk_add"),
                f"{who} batches": partial(throughput, server, batches, 1, seconds / 4),
            }
        with on_last_core():
            return in_turns(rounds, **measures)


def _run(data: Path, cases: list[str], seconds: float, checkout: Path | None) -> dict:
    result = {}
    for name in cases:
        if name == WRITES:
            result[name] = _writes(data, min(seconds / 5, 2), checkout)
        else:
            shortened = min(seconds, SECONDS / 3) if name == ROADS else seconds
            result[name] = _one_graph(data, name, shortened, checkout)
    return result


def run(data: Path, quick: bool = False) -> dict:
    cases = ["slashdot", WRITES] if quick else list(CASES)
    return _run(data, cases, 4 if quick else SECONDS, released.checkout())


def _streams(result: dict) -> dict:
    return {name: row for name, row in result.items() if name != WRITES}


def targets(result: dict) -> str:
    rows, notes = [], []
    for name, row in _streams(result).items():
        if name in GRAPHS:
            rows += [
                at_least(f"{name}: reads, as a share of still", row["during"] / row["still"], 0.5),
                at_most(f"{name}: 99th percentile, over still", row["p99"] / row["p99_still"], 5),
                at_least(f"{name}: reads afterwards", row["after"] / row["still"], 0.8),
            ]
        rows += [
            at_least(f"{name}: writes accepted", row["accepted"], 1),
            at_least(f"{name}: precision", row["precision"], 0.98),
            at_least(f"{name}: within three standard errors", row["covered"], 0.98),
        ]
        notes += [f"{name}: reads in each second: {row['reads']}", *row["failures"]]
        if before := row.get("released"):
            rows.append(at_least(f"{name}: still, × released", row["still"] / before["still"], 1))
            notes.append(
                f"{name}, released: {before['still']:.0f} reads a second still, "
                f"{before['during']:.0f} under the stream and {before['after']:.0f} after it; "
                f"99% within {duration(before['p99'])}; {before['accepted']:.1%} of writes accepted"
            )
    if "released many" in (writes := result.get(WRITES, {})):
        many = writes["ours many"] / writes["released many"]
        bulk = writes["released bulk"] / writes["ours bulk"]
        rows.append(at_least(f"writes from {WRITERS} clients, × released", many, 2))
        rows.append(at_least(f"an add of {BULK_EDGES:,} edges, × released", bulk, 5))
    return "\n".join([table(["click stream", "measured", "target", ""], rows), *notes])


def headline(result: dict) -> list[list[object]]:
    rows = [result[name] for name in GRAPHS]
    shares = sorted(row["during"] / row["still"] for row in rows)
    times = sorted(1 / row["during"] for row in rows)
    return [
        [
            f"top 10 or 20 under {CLICK_RATE:,} updates a second, on four graphs",
            f"over HTTP on one core, at {shares[0]:.0%} to {shares[-1]:.0%} of the still rate",
            f"{duration(times[0])} to {duration(times[-1])}",
            "–",
            "–",
        ]
    ]


def plot(result: dict, folder: Path) -> None:
    panels = {
        name: {
            kind: [(second + 0.5 - row["start"], count) for second, count in enumerate(row[kind])]
            for kind in ("reads", "writes")
        }
        for name, row in result.items()
        if name in GRAPHS
    }
    labels = "seconds since the clicks began", "answers a second"
    plots.lines(folder / "stream.png", panels, *labels, log_x=False, log_y=False)


def _rates(name: str, row: dict) -> list[str]:
    return [
        name,
        figure(row["still"]),
        f"{figure(row['during'])} ({row['during'] / row['still']:.2f})",
        f"{figure(row['after'])} ({row['after'] / row['still']:.2f})",
        duration(row["p99_still"]),
        duration(row["p99"]),
        f"{row['accepted']:.1%}",
        duration(row["p99_write"]),
    ]


def _accuracy(name: str, row: dict) -> list[object]:
    usual = [f"`{method}` {share:.0%}" for method, share in row["methods"].items() if share >= 0.05]
    figures = f"{row['precision']:.3f}", f"{row['covered']:.3f}"
    return [name, row["answers"], *figures, ", ".join(usual)]


def report(result: dict) -> str:
    blocks = []
    if streams := _streams(result).items():
        rates = ["graph", "reads a second, still", "under the stream", f"in the {AFTER} s after"]
        rates += ["99% of reads, still", "under the stream", "writes accepted", "99% of writes"]
        accuracy = ["graph", "answers checked", "precision", "within 3 stderr", "methods"]
        blocks += [
            "The server has one core and default settings, and the load generator has another. "
            f"For {SECONDS} s, {CLICK_CONNECTIONS} connections send {CLICK_RATE:,} single-edge "
            "`add`s a second on a fixed schedule, each synced to the log before it is answered. "
            "Three in ten repeat an edge, and the others join the ends of two random edges. "
            f"Meanwhile {READERS} connections ask for top 10s as fast as they are answered; on "
            f"Gowalla, for 20 unseen items at α 0.5. {ROADS} is asked at α {ROADS_ALPHA}, and its "
            f"stream lasts {SECONDS // 3} s. In brackets is the share of the still graph's rate.",
            table(rates, [_rates(name, row) for name, row in streams]),
            "![Reads and writes as the stream starts and stops](plots/stream.png)",
            "Random answers from the middle of the stream are held against SciPy's solution for "
            "the very version that each one names.",
            table(accuracy, [_accuracy(name, row) for name, row in streams]),
        ]
    if writes := result.get(WRITES):
        rows = [
            ["single-edge `add`s a second, from one client", figure(writes["ours one"])],
            [f"the same from {WRITERS} clients", figure(writes["ours many"])],
            [f"edges a second in `add`s of {BATCH:,}", figure(BATCH * writes["ours batches"])],
            [
                f"one `add` of {BULK_EDGES:,} edges with text ids, through the client",
                duration(writes["ours bulk"]),
            ],
        ]
        blocks += [
            "Writes alone, also on one core. The graph is twitter, or in the last row the "
            "retrieval example's corpus.",
            table(["work", "measured"], rows),
        ]
    return section("A changing graph", *blocks)


if __name__ == "__main__":
    trial(__doc__, CASES, 10, _run, [report, targets])
