"""Small uploads that stand for huge graphs are within every limit of size, but not of memory."""

import gzip

import numpy as np

from tests.servers import Server, refusal
from tests.storage.edgefiles.reading import saved

MARKET = "%%MatrixMarket matrix coordinate pattern general\n"
N = 60_000_000
HUGE = [
    (f"{MARKET}{N} {N} 1\n1 2\n", {}),
    (f"{MARKET}1 {N} 1\n1 2\n", {"bipartite": "user,item"}),
    (f"*Vertices {N}\n", {}),
    (f"{N} 1\n2\n1\n", {}),
    (saved(np.savez, format="coo", shape=[N, N], data=[1], row=[0], col=[1]), {}),
    (gzip.compress(b"<graphml>" + b"<node/>" * 8_000_000, 1), {}),
]


def test_they_are_refused_and_the_server_goes_on(tmp_path):
    with Server(tmp_path, "--memory", "1500MB") as server:
        for content, parameters in HUGE:
            answer = server.http.put(
                f"{server.url}/v1/graphs/g", content=content, params=parameters
            )
            assert "--memory" in str(refusal(answer, 413, "too_large"))
        assert server.create("g", "a b\n")["nodes"] == 2
