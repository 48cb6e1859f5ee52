"""Rank the places that each Gowalla user has not visited, with no training.

The check-ins are SNAP's (Cho, Myers and Leskovec), in the split of NGCF and LightGCN. The folder
holds gowalla-train.csv.gz, with rows of `user,item` under that header, and gowalla-test.txt, with a
line for each user: the user, then the items that were held out.

    pip install ./client
    python examples/recommendation.py FOLDER    # beside a running server, such as `make run`
"""

import argparse
import json
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np

import stackppr

K = 20
LIGHTGCN = {"recall": 0.1824, "ndcg": 0.1547}  # three layers, from its authors' repository
GAINS = 1 / np.log2(np.arange(K) + 2)

Items = dict[str, list[str]]  # by user


def read_test(path: Path) -> Items:
    """Return each user's test items."""
    lines = (line.split() for line in path.read_text().splitlines())
    return {f"user:{row[0]}": [f"item:{item}" for item in row[1:]] for row in lines if row[1:]}


def some(items: Items, count: int, rng: np.random.Generator) -> Items:
    """Return the items of so many users, who are picked at random."""
    return {user: items[user] for user in rng.permutation(list(items))[:count].tolist()}


def judge(
    graph: stackppr.Graph, wanted: Items, alpha: float, power: float, **options: Any
) -> dict[str, float]:
    """Recommend to the users of `wanted`, and give the mean Recall@K and NDCG@K."""
    started = time.perf_counter()
    found = graph.top_k_many(
        list(wanted),
        K,
        among_labels="item",
        exclude_neighbors=True,
        alpha=alpha,
        degree_power=power,
        ignore_unknown=True,  # a user with no history gets nothing, and scores 0
        **options,
    )
    seconds = time.perf_counter() - started
    recall = ndcg = 0.0
    for user, items in zip(found.sources, found.nodes, strict=True):
        liked = set(wanted[str(user)])
        hits = [place for place, item in enumerate(items) if item in liked]
        recall += len(hits) / len(liked) / len(wanted)
        ndcg += GAINS[hits].sum() / GAINS[: len(liked)].sum() / len(wanted)
    return {
        "alpha": alpha,
        "degree_power": power,
        "recall": recall,
        "ndcg": ndcg,
        "seconds": seconds,
    }


def recommend(client: stackppr.Client, given: argparse.Namespace) -> dict[str, Any]:
    """Choose the settings on the training file alone, and then rank the test file's users."""
    rng = np.random.default_rng(0)
    path = given.folder / "gowalla-train.csv.gz"
    test = read_test(given.folder / "gowalla-test.txt")
    started = time.perf_counter()
    graph = client.create(f"gowalla-{uuid.uuid4().hex[:8]}", path, bipartite=("user", "item"))
    result: dict[str, Any] = {"build_seconds": time.perf_counter() - started, "users": len(test)}
    try:
        # This holds out a fifth of each sampled user's items, as the test file does.
        tuning = graph.evaluate(
            source_label="user",
            among_labels="item",
            k=K,
            sample=given.sample,
            alphas=given.alphas,
            degree_powers=given.powers,
        )
        result["tuning"] = tuning.settings
        setting = tuning.best["alpha"], tuning.best["degree_power"]
        result["test"] = judge(graph, test, *setting, progress=sys.stderr.isatty())
        if sample := some(test, given.check, rng):
            result["checked"] = len(sample)
            result["default"] = judge(graph, sample, *setting)
            result["exact"] = judge(graph, sample, *setting, tolerance=1e-7)
    finally:
        graph.drop()
    return result


def show(result: dict[str, Any]) -> None:
    def line(name: str, row: dict[str, float]) -> None:
        seconds = f"{row['seconds']:9.1f}" if "seconds" in row else ""
        print(f"  {name:32}{row['recall']:9.4f}{row['ndcg']:9.4f}{seconds}")

    def setting(row: dict[str, float]) -> str:
        return f"alpha {row['alpha']:g}, degree_power {row['degree_power']:g}"

    print(f"Built in {result['build_seconds']:.1f} s")
    print(f"{'Held out of the training file':34}Recall@{K}  NDCG@{K}  seconds")
    for row in result["tuning"]:
        line(setting(row), row)
    print(f"The test file, all {result['users']:,} users")
    line(setting(result["test"]), result["test"])
    line("LightGCN, as published", LIGHTGCN)
    if "exact" in result:
        print(f"The test file, {result['checked']:,} users")
        line("default accuracy", result["default"])
        line("exact", result["exact"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url", help="default: $STACKPPR_URL, or http://127.0.0.1:8000")
    parser.add_argument("--alphas", type=float, nargs="+", default=[0.15, 0.3, 0.5, 0.7])
    parser.add_argument("--powers", type=float, nargs="+", default=[0, 0.2, 0.4])
    parser.add_argument("--sample", type=int, default=1000, help="users to choose settings on")
    parser.add_argument("--check", type=int, default=1000, help="users to rank exactly as well")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    given = parser.parse_args()
    if given.sample < 1 or given.check < 0:
        parser.error("--sample is at least 1, and --check at least 0")
    try:
        with stackppr.Client(given.url) as client:
            result = recommend(client, given)
    except (stackppr.StackpprError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    if given.json:
        print(json.dumps(result))
    else:
        show(result)


if __name__ == "__main__":
    main()
