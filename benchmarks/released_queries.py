"""A script that times top-k queries in the released commit, whose modules it finds on its path."""

import json
import sys
import time

import numpy as np


def main(path: str, asked: str) -> None:
    from stackppr_server.indexer.edges import EdgeList
    from stackppr_server.indexer.index import Index
    from stackppr_server.indexer.nodes import NodeIds
    from stackppr_server.queries.engine import Engine
    from stackppr_server.queries.request import Options, Seeds, Trim

    with np.load(path) as saved:
        ids, directed = NodeIds(np.arange(saved["n"])), bool(saved["directed"])
        engine = Engine(Index.build(EdgeList(ids, saved["u"], saved["v"], None, directed)))
    medians = []
    for alpha, k, sources in json.loads(asked):
        engine.prepare(alpha)
        runs = []
        while len(runs) < 2 or (len(runs) < 6 and sum(runs) * len(sources) < 2):
            np.ones(2**25).sum()  # empties the processor's caches
            times = []
            for source in sources:
                query, started = (Seeds.single(source), Options(alpha), Trim(k)), time.thread_time()
                engine.from_seeds(*query)
                times.append(time.thread_time() - started)
            runs.append(np.median(times))
        medians.append(float(np.median(runs[1:])))  # the first touches the scratch memory
    print(json.dumps(medians))


if __name__ == "__main__":
    main(*sys.argv[1:])
