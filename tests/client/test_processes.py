"""A client in several processes: forked after use, or pickled."""

import pickle

import pytest

import stackppr
from tests.client.test_surface import python

# A process of its own, since forking the test runner would copy its threads' locks.
FORKING = """
import asyncio, multiprocessing, random, sys, httpx, stackppr

url, name, how = sys.argv[1:]
options = {"transport": httpx.HTTPTransport()} if how == "transport" else {}
client = (stackppr.AsyncClient if how == "async" else stackppr.Client)(url, retries=0, **options)
graph, loop = client.graph(name), asyncio.new_event_loop()


def done(result):
    return loop.run_until_complete(result) if how == "async" else result


def begin():
    global loop
    loop = asyncio.new_event_loop()
    random.seed(0)


def work(node):
    done(graph.add([(0, 0)]))
    return done(graph.top_k(node, k=1)).nodes[0]


assert work(5) == 5
with multiprocessing.get_context("fork").Pool(4, begin) as pool:
    assert pool.map_async(work, range(1, 61), chunksize=1).get(60) == list(range(1, 61))
assert work(7) == 7
"""


@pytest.mark.parametrize("how", ["blocking", "async", "transport"])
def test_children_get_their_own_answers_and_each_addition_counts_once(client, name, how):
    graph = client.create(name, [], nodes=range(61))
    python("-c", FORKING, client.url, name, how)
    assert graph.subgraph([0]).to_dict() == {(0, 0): 62}


def test_a_pickled_graph_connects_anew_and_remembers_its_writes(proxy, name):
    with stackppr.Client(proxy.url, token="secret", headers={"x-team": "a"}) as client:
        graph = client.create(name, [(1, 2)])
        graph.add([(2, 3)])
        copy = pickle.loads(pickle.dumps(graph))
    assert copy.info().edges == 2
    seen = proxy.seen[-1]
    assert (seen.headers["authorization"], seen.headers["x-team"]) == ("Bearer secret", "a")
    assert seen.path.endswith("min_version=1")
