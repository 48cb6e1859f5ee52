"""Find a person's department from e-mail traffic alone, searching over α.

    python examples/communities.py DATA [--url http://127.0.0.1:8000]

DATA holds email-Eu-core.txt.gz and email-Eu-core-department-labels.txt, from the Stanford Large
Network Dataset Collection. Needs a running server, the client and SciPy.
"""

import argparse
import json
import time
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import stackppr

ALPHAS = [0.01, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9]
MAX_SIZE = 100


def with_stackppr(graph, sources, alphas):
    """For each source: conductance, α and members."""
    asked = {"kind": "cluster", "alphas": alphas, "max_size": MAX_SIZE}
    found = graph.batch([{**asked, "source": source} for source in sources])
    return [(cluster.conductance, cluster.alpha, cluster.nodes) for cluster in found]


def with_scipy(links, sources, alphas):
    """The same search, with one exact LU factorisation for each α."""
    n, both_ways = links.shape[0], (links + links.T).toarray()
    volume = both_ways.sum(axis=1)
    steps = scipy.sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    best = [(np.inf,)] * len(sources)
    for alpha in alphas:
        system = scipy.sparse.eye_array(n) - (1 - alpha) * steps.T
        factors = scipy.sparse.linalg.splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A")
        for place, scores in enumerate(factors.solve(np.eye(n)[:, sources]).T):
            scores[sources[place]] = np.inf
            order = np.argsort(-scores / volume)[: min(MAX_SIZE, np.count_nonzero(scores))]
            among = both_ways[np.ix_(order, order)]
            inside = np.cumsum(2 * np.tril(among).sum(axis=1) - among.diagonal())
            conductance = 1 - inside / np.cumsum(volume[order])
            size = np.argmin(conductance) + 1
            if conductance[size - 1] < best[place][0]:
                best[place] = conductance[size - 1], alpha, order[:size]
    return best


def judge(search, graph, sources, alphas, department):
    started = time.perf_counter()
    found = search(graph, sources, alphas)
    seconds, f1 = time.perf_counter() - started, []
    for source, (_, _, members) in zip(sources, found, strict=True):
        colleagues = department == department[source]
        f1.append(2 * colleagues[members].sum() / (len(members) + colleagues.sum()))
    return {
        "conductance": float(np.mean([cluster[0] for cluster in found])),
        "f1": float(np.mean(f1)),
        "winners": dict(sorted(Counter(cluster[1] for cluster in found).items())),
        "seconds": seconds,
    }


def compare(client, data, count):
    edges = np.loadtxt(data / "email-Eu-core.txt.gz", int)
    department = np.loadtxt(data / "email-Eu-core-department-labels.txt", int)[:, 1]
    links = scipy.sparse.csr_array((np.ones(len(edges)), edges.T), shape=(len(department),) * 2)
    senders = links.sum(axis=1) > links.diagonal()
    candidates = np.flatnonzero(senders & (np.bincount(department)[department] >= 10))
    sources = np.random.default_rng(0).choice(candidates, count, replace=False).tolist()
    graph = client.create("example-email", links)
    try:
        return {
            "stackppr, α = 0.15": judge(with_stackppr, graph, sources, [0.15], department),
            "stackppr, best α": judge(with_stackppr, graph, sources, ALPHAS, department),
            "SciPy LU, best α": judge(with_scipy, links, sources, ALPHAS, department),
        }
    finally:
        graph.drop()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with the two files")
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--sources", type=int, default=100, help="how many people to start from")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    try:
        results = compare(stackppr.Client(options.url), options.data, options.sources)
    except (OSError, stackppr.StackpprError) as error:
        parser.exit(1, f"error: {error}\n")
    if options.json:
        print(json.dumps(results))
        return
    print(f"{'':20}conductance     F1  seconds  α that won: times")
    for name, row in results.items():
        figures = f"{row['conductance']:11.3f}{row['f1']:7.3f}{row['seconds']:9.2f}"
        print(f"{name:20}{figures}  {row['winners']}")


if __name__ == "__main__":
    main()
