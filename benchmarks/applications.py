"""The two examples that search over α, run as users run them, against a real server."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.servers import ROOT, Server


def run_example(name: str, data: Path, server: Server, *options: str) -> dict:
    script = ROOT / "examples" / f"{name}.py"
    command = [sys.executable, script, data, "--url", server.url, "--json", *options]
    env = os.environ | {"PYTHONPATH": str(ROOT / "client"), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def run(data: Path, quick: bool = False) -> dict:
    fewer = {"communities": ("--sources", "10"), "node_classification": ("--alphas", "0.2")}
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        return {
            name: run_example(name, data / "published", server, *(options if quick else ()))
            for name, options in fewer.items()
        }


def _verdict(ours: float, exact: float) -> str:
    winner = "stackppr" if ours < exact else "the exact solver"
    return f"Here {winner} is {max(ours / exact, exact / ours):.1f} times as fast."


def report(result: dict) -> str:
    communities, classes = result["communities"], result["node_classification"]
    lines = [
        "## Searching over α",
        "",
        "The two programs in `examples/`, each trying eight values of α from 0.01 to 0.9. "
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
        "Logistic regression on Π·X for the 1,433 words of Cora (LINQS), with 20 labels a class. "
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
