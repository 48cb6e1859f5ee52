"""Many users at once on one core: throughput, latency, and what a looser accuracy buys.

`python -m benchmarks.load DATA twitter --seconds 1` tries one case, and leaves the docs alone.
"""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import plots, released
from benchmarks.client_process import PASSAGES, ClientProcess
from benchmarks.measure import at_least, duration, figure, in_turns, section, table, timed
from benchmarks.served import CLICK_RATE, GOWALLA, ServedGraph, scratch_server, trial
from benchmarks.traffic import Clients, Connection, drive, on_last_core, saturate, throughput
from tests.servers import Server

RETRIEVAL, RECALL, LATENCY = "retrieval", "recall", "latency"
# For each workload: its description, its connections, and its target in times the release's rate.
WORKLOADS = {
    GOWALLA: ("Gowalla, 20 unseen items, α 0.5", 32, 3),
    RETRIEVAL: (f"retrieval from {PASSAGES:,} seeds, through the client", 16, 3),
    "twitter": ("twitter, top 10", 16, 1.5),
    "roads-ny": ("roads-ny, top 10", 16, 1.5),
    "slashdot": ("slashdot, top 100, α 0.01", 16, None),
}
CASES = (*WORKLOADS, RECALL, LATENCY)
SECONDS, ROUNDS = 2, 3
DEFAULT_STDERR, LOOSE_STDERR = 0.02, 0.1
STDERRS = (0.2, LOOSE_STDERR, 0.05, DEFAULT_STDERR, 0.01)
CONNECTIONS = (1, 2, 4, 8, 16, 32, 64)
_USERS_A_SECOND = 500  # of `--seconds`, for the recall

Rate = Callable[[int, float], float]  # answers a second, given the connections and the seconds


def _rates(rates: dict[str, Rate], connections: int, seconds: float) -> dict:
    """Measure each server from one connection and from many, in turns."""
    measures = {}
    with on_last_core():
        for who, rate in rates.items():
            rate(connections, seconds)  # for `auto` to learn from
            measures[f"{who} one"] = partial(rate, 1, seconds)
            measures[f"{who} many"] = partial(rate, connections, seconds)
        return in_turns(ROUNDS, **measures)


def _retrieval(seconds: float, codes: dict[str, Path | None]) -> dict:
    with ExitStack() as running:
        clients = {}
        for who, code in codes.items():
            server = running.enter_context(running.enter_context(scratch_server(checkout=code)))
            with on_last_core():
                clients[who] = running.enter_context(ClientProcess(server.url, code))
        rates = {who: partial(client, "retrieve") for who, client in clients.items()}
        result = _rates(rates, WORKLOADS[RETRIEVAL][1], seconds)
        return result | {"times_igraph": clients["ours"]("times_igraph")}


def _rankings(data: Path, name: str, seconds: float, codes: dict[str, Path | None]) -> dict:
    query = {"k": 100, "alpha": 0.01} if name == "slashdot" else {}
    graph, connections = ServedGraph(data, name, **query), WORKLOADS[name][1]
    requests = graph.reads()
    with ExitStack() as running:
        servers = {who: running.enter_context(graph.serve(checkout=codes[who])) for who in codes}
        rates = {who: partial(throughput, server, requests) for who, server in servers.items()}
        result = _rates(rates, connections, seconds)
        with on_last_core():
            answers = saturate(servers["ours"], requests, connections, seconds / 2).exchanges
            if name == GOWALLA:
                result["clicked"] = _under_clicks(graph, servers["ours"], connections, 5 * seconds)
    return result | graph.accuracy(answers, seconds)


def _under_clicks(graph: ServedGraph, server: Server, connections: int, seconds: float) -> float:
    readers = Clients(graph.reads(), connections, seconds)
    drive(server, readers, graph.click_stream(0, seconds)[1])
    return readers.answers_a_second(0, seconds)


def _recall(data: Path, seconds: float) -> list[dict]:
    """Measure Recall@20 on Gowalla's test file, and the time of one query, at each accuracy."""
    graph = ServedGraph(data, GOWALLA)
    lines = (data / "recommend" / "gowalla-test.txt").read_text().splitlines()
    held_out = {f"user:{user}": items for user, *items in map(str.split, lines) if items}
    users = [graph.ids[node] for node in graph.sources if graph.ids[node] in held_out]
    users = users[: round(_USERS_A_SECOND * seconds)]
    times, recalls = np.empty((2, len(STDERRS), len(users)))
    with graph.serve() as server, on_last_core():
        for stderr in STDERRS:
            saturate(server, graph.reads(relative_stderr=stderr)[::-1], 1, seconds / 4)
        connection = Connection(server)
        for column, user in enumerate(users):
            liked = {f"item:{item}" for item in held_out[user]}
            # A user's first query finds the caches cold, so each accuracy takes its turn as first.
            for row in np.roll(range(len(STDERRS)), column):
                fields = graph.query | {"source": user, "relative_stderr": STDERRS[row]}
                times[row, column], answer = timed(connection.post, "top-k", fields, graph.name)
                recalls[row, column] = len(liked & set(json.loads(answer)["nodes"])) / len(liked)
    return [
        {"stderr": stderr, "users": len(users), "seconds": time.mean(), "recall": recall.mean()}
        for stderr, time, recall in zip(STDERRS, times, recalls, strict=True)
    ]


def _latency(data: Path, seconds: float) -> list[dict]:
    graph, points = ServedGraph(data, GOWALLA), []
    requests = graph.reads()
    with graph.serve() as server, on_last_core():
        saturate(server, requests[::-1], 4, seconds)
        for connections in CONNECTIONS:
            clients = saturate(server, requests, connections, seconds)
            latencies = {"median": clients.latency(50), "99th percentile": clients.latency(99)}
            points.append({"rate": clients.answers_a_second(0, seconds), "latencies": latencies})
    return points


def _run(data: Path, cases: list[str], seconds: float, checkout: Path | None) -> dict:
    codes = {"ours": None, "released": checkout} if checkout else {"ours": None}
    special = {
        RETRIEVAL: partial(_retrieval, seconds, codes),
        RECALL: partial(_recall, data, seconds),
        LATENCY: partial(_latency, data, seconds),
    }
    return {
        name: special[name]() if name in special else _rankings(data, name, seconds, codes)
        for name in cases
    }


def run(data: Path, quick: bool = False) -> dict:
    return _run(data, list(CASES), 0.2 if quick else SECONDS, released.checkout())


def targets(result: dict) -> str:
    rows = []
    for name, (_, connections, goal) in WORKLOADS.items():
        row = result.get(name, {})
        if "released one" in row:
            alone, many = (row[f"ours {how}"] / row[f"released {how}"] for how in ("one", "many"))
            rows.append(at_least(f"{name}, alone, × released", alone, 1 if goal else 2))
            if goal:
                rows.append(at_least(f"{name}, {connections} connections, × released", many, goal))
        if "clicked" in row:
            share = row["clicked"] / row["ours many"]
            rows.append(at_least(f"{name} under the click stream, as a share", share, 0.5))
        if "precision" in row:
            rows.append(at_least(f"{name}: precision under load", row["precision"], 0.98))
            rows.append(at_least(f"{name}: within three standard errors", row["covered"], 0.98))
        if "times_igraph" in row:
            rows.append(at_least("one retrieval query, × igraph", row["times_igraph"], 10))
    if RECALL in result:
        seconds = {row["stderr"]: row["seconds"] for row in result[RECALL]}
        gain = seconds[DEFAULT_STDERR] / seconds[LOOSE_STDERR]
        rows.append(at_least(f"relative_stderr {LOOSE_STDERR}, × the default", gain, 2))
    notes = [
        f"{connections} connections: {point['rate']:.0f} a second; "
        + ", ".join(f"{kind} {duration(value)}" for kind, value in point["latencies"].items())
        for connections, point in zip(CONNECTIONS, result.get(LATENCY, ()), strict=False)
    ]
    return "\n".join([table(["load", "measured", "target", ""], rows), *notes])


def plot(result: dict, folder: Path) -> None:
    points = result[LATENCY]
    curves = {
        kind: [(point["rate"], 1000 * point["latencies"][kind]) for point in points]
        for kind in points[0]["latencies"]
    }
    panels = {WORKLOADS[GOWALLA][0]: curves}
    plots.lines(folder / "latency.png", panels, "answers a second", "milliseconds", log_x=False)


def _line(name: str, row: dict) -> list[object]:
    description, connections, _ = WORKLOADS[name]
    accuracy = [f"{row[key]:.3f}" if key in row else "–" for key in ("precision", "covered")]
    return [description, figure(row["ours one"]), connections, figure(row["ours many"]), *accuracy]


def report(result: dict) -> str:
    blocks = []
    if rows := [_line(name, result[name]) for name in WORKLOADS if name in result]:
        header = ["query", "a second, from one connection", "connections", "a second, from those"]
        blocks += [
            "The server has one core and default settings, and the load generator has another. "
            "Each connection asks again as soon as it is answered. Precision and coverage are "
            "those of the answers to many connections, against SciPy's solutions.",
            table([*header, "precision", "within 3 stderr"], rows),
        ]
    if GOWALLA in result:
        blocks.append(
            f"Under {CLICK_RATE:,} clicks a second, Gowalla's {WORKLOADS[GOWALLA][1]} connections "
            f"get {figure(result[GOWALLA]['clicked'])} answers a second."
        )
    if LATENCY in result:
        blocks += [
            f"Each point of the plot doubles the connections, from 1 to {CONNECTIONS[-1]}.",
            "![Latency against load](plots/latency.png)",
        ]
    if rows := result.get(RECALL):
        lines = [[row["stderr"], duration(row["seconds"]), f"{row['recall']:.4f}"] for row in rows]
        blocks += [
            f"### Accuracy against time\n\nThe same recommendation for {rows[0]['users']:,} "
            "Gowalla users, one at a time over HTTP, judged by the items of the test file. The "
            f"default `relative_stderr` is {DEFAULT_STDERR}.",
            table(["`relative_stderr`", "mean time", "Recall@20"], lines),
        ]
    return section("Many users at once", *blocks)


if __name__ == "__main__":
    trial(__doc__, CASES, 1, _run, [report, targets])
