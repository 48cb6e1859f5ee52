"""Classify the papers of Cora from their words, spread along citations, searching over α.

    python examples/node_classification.py DATA [--url http://127.0.0.1:8000]

DATA holds cora.npz (LINQS, as packed by shchur/gnn-benchmark). A logistic regression learns from
Π·X at 20 papers a class; 500 others choose α, and 1,000 more give the score. Needs a running
server, the client, SciPy and scikit-learn.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sklearn.linear_model import LogisticRegression

import stackppr

ALPHAS = [0.01, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9]
PUBLISHED = "Zhou et al. (2025), Table 4, with their own network and split: F1 0.834 at α = 0.2"


def load(path):
    with np.load(path) as file:
        links, words = (
            scipy.sparse.csr_array(
                tuple(file[f"{name}_{part}"] for part in ("data", "indices", "indptr")),
                shape=file[f"{name}_shape"],
            )
            for name in ("adj", "attr")
        )
        return (links + links.T > 0).astype(float), words.toarray() > 0, file["labels"]


def split(labels):
    """Nodes to train on, to choose α on, and to test on."""
    order = np.random.default_rng(0).permutation(len(labels))
    train = np.concatenate([order[labels[order] == label][:20] for label in np.unique(labels)])
    others = order[~np.isin(order, train)]
    return train, others[:500], others[500:1500]


def with_scipy(links, words, alpha):
    steps = scipy.sparse.diags_array(1 / links.sum(axis=1)) @ links
    system = scipy.sparse.eye_array(len(words)) - (1 - alpha) * steps
    return scipy.sparse.linalg.splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(alpha * words)


def search(propagate, labels, alphas):
    """F1 is micro-averaged, so it is the share of papers that get their own class."""
    train, choose, test = split(labels)
    seconds, chosen_by, f1 = 0.0, {}, {}
    for alpha in alphas:
        started = time.perf_counter()
        features = propagate(alpha)
        seconds += time.perf_counter() - started
        model = LogisticRegression(C=10, max_iter=500).fit(features[train], labels[train])
        chosen_by[alpha], f1[alpha] = (model.score(features[s], labels[s]) for s in (choose, test))
    best = max(alphas, key=chosen_by.get)
    return {"alpha": best, "f1": f1[best], "seconds": seconds, "f1_by_alpha": f1}


def compare(client, data, alphas):
    links, words, labels = load(data / "cora.npz")
    graph = client.create("example-cora", links, undirected=True)

    def with_stackppr(alpha, **options):
        return graph.propagate(words, damping=1 - alpha, **options).values

    ways = {
        "stackppr": with_stackppr,
        "stackppr, forests": partial(with_stackppr, method="stackindex", relative_stderr=0.1),
        "SciPy LU": partial(with_scipy, links, words),
    }
    try:
        results = {name: search(way, labels, alphas) for name, way in ways.items()}
    finally:
        graph.drop()
    return results | {"words alone": search(lambda _: words, labels, [1])}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with cora.npz")
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--alphas", type=float, nargs="+", default=ALPHAS)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    try:
        results = compare(stackppr.Client(options.url), options.data, options.alphas)
    except (OSError, stackppr.StackpprError) as error:
        parser.exit(1, f"error: {error}\n")
    if options.json:
        print(json.dumps(results))
        return
    print(f"{'':20}best α     F1  seconds for Π·X")
    for name, row in results.items():
        print(f"{name:20}{row['alpha']:6}{row['f1']:7.3f}{row['seconds']:9.2f}")
    by_alpha = results["stackppr"]["f1_by_alpha"]
    print("F1 by α:", ", ".join(f"{alpha}: {f1:.3f}" for alpha, f1 in by_alpha.items()))
    print(PUBLISHED)


if __name__ == "__main__":
    main()
