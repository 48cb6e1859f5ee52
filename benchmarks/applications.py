"""The examples, run as users run them."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import duration, figure, section, table, verdict
from tests.servers import ROOT, Server

LIGHTGCN = 0.1824, 0.1547


def run_example(name: str, server: Server, *options: object) -> dict:
    script = ROOT / "examples" / f"{name}.py"
    command = [sys.executable, script, "--url", server.url, "--json", *map(str, options)]
    env = os.environ | {"PYTHONPATH": str(ROOT / "client"), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def run(data: Path, quick: bool = False) -> dict:
    published, gowalla = data / "published", data / "recommend"
    examples = {  # the arguments, and more for a quick run
        "recommendation": ([gowalla, "--sample", 1024, "--check", 512], ["--alphas", 0.5]),
        "graph_retrieval": ([], ["--passages", 1000, "--questions", 2]),
        "communities": ([published], ["--sources", 10]),
        "node_classification": ([published], ["--alphas", 0.2]),
    }
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        return {
            name: run_example(name, server, *arguments, *(fewer if quick else []))
            for name, (arguments, fewer) in examples.items()
        }


def targets(result: dict) -> str:
    found, built = result["recommendation"], result["graph_retrieval"]["steps"]["as built"]
    gap = max(abs(found["default"][name] - found["exact"][name]) for name in ("recall", "ndcg"))
    speed = built["igraph"] / built["default"]
    exact = built["igraph"] / built["exact"]
    rows = [
        ("Gowalla: default against exact", f"{gap:.4f}", "0.001", verdict(gap <= 0.001)),
        ("retrieval: times igraph", f"{speed:.1f} (exact {exact:.1f})", "10", verdict(speed >= 10)),
    ]
    return table(["work", "measured", "target", ""], rows)


def headline(result: dict) -> list[list[object]]:
    built = result["graph_retrieval"]["steps"]["as built"]
    ours, igraph = built["default"] / 1000, built["igraph"] / 1000
    work = "retrieval, 12,000 seeds, α 0.5"
    return [[work, "through the client", duration(ours), "–", figure(igraph / ours)]]


def report(result: dict) -> str:
    parts = _recommendation(result["recommendation"]), _retrieval(result["graph_retrieval"])
    return "\n".join([*parts, _over_alpha(result)])


def _recommendation(found: dict) -> str:
    def setting(row: dict) -> str:
        return f"α {row['alpha']:g}, `degree_power` {row['degree_power']:g}"

    def line(name: str, row: dict) -> list[str]:
        return [name, f"{row['recall']:.4f}", f"{row['ndcg']:.4f}", duration(row["seconds"])]

    tried = {(row["alpha"], row["degree_power"]): row["recall"] for row in found["tuning"]}
    alphas, powers = (sorted(set(values)) for values in zip(*tried, strict=True))
    grid = [[f"{alpha:g}", *(f"{tried[alpha, power]:.4f}" for power in powers)] for alpha in alphas]
    rows = [
        line(f"all {found['users']:,} users", found["test"]),
        ["three-layer LightGCN, as its authors publish it", *LIGHTGCN, ""],
        line(f"{found['checked']:,} of the users", found["default"]),
        line("the same users, exact", found["exact"]),
    ]
    return section(
        "Recommendation on Gowalla",
        "`examples/recommendation.py` on the Gowalla check-ins (SNAP; Cho, Myers and Leskovec), in "
        "the split of NGCF and LightGCN. It ranks every item that a user has not visited. First, "
        "`evaluate` gives Recall@20 on a fifth of some users' items in the training file:",
        table(["α", *(f"`degree_power` {power:g}" for power in powers)], grid),
        f"Then the test file, at the best of those settings: {setting(found['test'])}. Times are "
        "through the client, with the server on every core. Reading the file and building took "
        f"{duration(found['build_seconds'])}.",
        table(["ranked", "Recall@20", "NDCG@20", "time"], rows),
    )


def _retrieval(found: dict) -> str:
    def line(row: dict) -> list[str]:
        times = [duration(row[way] / 1000) for way in ("igraph", "exact", "default")]
        return [*times, f"{row['precision']:.2f}", figure(row["igraph"] / row["default"])]

    header = ["corpus", "igraph", "`tolerance` 1e-9", "default", "its precision", "times igraph"]
    return section(
        "Retrieval speed",
        f"`examples/graph_retrieval.py` on a generated corpus of {found['nodes']:,} text ids and "
        f"{found['edges']:,} edges. A question seeds all {found['passages']:,} passages and a few "
        "entities, and asks for the top 10 passages at α 0.5. stackppr's times are through the "
        "client, and igraph's in process; all are medians.",
        table(header, [[step, *line(row)] for step, row in found["steps"].items()]),
    )


def _verdict(ours: float, exact: float) -> str:
    winner = "stackppr" if ours < exact else "the exact solver"
    return f"On this graph {winner} is {max(ours / exact, exact / ours):.1f} times as fast."


def _over_alpha(result: dict) -> str:
    communities, classes = result["communities"], result["node_classification"]
    lines = [
        "## Searching over α",
        "",
        "Two programs in `examples/`, each trying eight values of α from 0.01 to 0.9. "
        "stackppr's times include the client, HTTP and a batch's use of every core. The exact "
        "solver is SciPy's sparse LU in the same process, factorised once for each α, which suits "
        "graphs this small.",
        "",
        "Clusters of at most 100 around 100 people of email-Eu-core (SNAP), against their "
        "departments. "
        + _verdict(*(communities[f"{way}, best α"]["seconds"] for way in ("stackppr", "SciPy LU"))),
        "",
        "| search | mean conductance | mean F1 | seconds |",
        "|---|--:|--:|--:|",
    ]
    for name, row in communities.items():
        lines.append(
            f"| {name} | {row['conductance']:.3f} | {row['f1']:.3f} | {row['seconds']:.2f} |"
        )
    lines += [
        "",
        "Logistic regression on Π·X, each node's score-weighted mean of "
        "the 1,433 words of Cora (LINQS), with 20 labels a class. "
        "The paper's network, split and machine are not ours. "
        + _verdict(classes["stackppr"]["seconds"], classes["SciPy LU"]["seconds"]),
        "",
        "| Π·X by | best α | F1 | seconds for Π·X |",
        "|---|--:|--:|--:|",
    ]
    for name, row in classes.items():
        lines.append(f"| {name} | {row['alpha']} | {row['f1']:.3f} | {row['seconds']:.2f} |")
    lines.append("| StackIndex paper, Table 4 | 0.2 | 0.834 | 0.05 |")
    return "\n".join(lines)
