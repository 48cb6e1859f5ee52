"""The classes on the retrieval page, beside the real igraph and the real LangChain."""

import asyncio
import uuid

import igraph
import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.runnables import RunnableLambda

import stackppr
from tests.docs.test_examples import BLOCK
from tests.servers import ROOT


def snippet(name):
    """The class of this name, as the page defines it."""
    blocks = BLOCK.findall((ROOT / "docs" / "retrieval.md").read_text("utf-8"))
    (code,) = (code for *_, code in blocks if f"class {name}" in code)
    variables = {"stackppr": stackppr, "__name__": __name__}
    exec(code, variables)
    return variables[name]


@pytest.fixture
def client(server):
    with stackppr.Client(server.url) as client:
        yield client


@pytest.mark.parametrize("directed", [False, True])
def test_the_ranker_returns_what_hipporag_gets_from_igraph(client, directed):
    """HippoRAG stores a fact in both directions, and some of its vertices have no edge."""
    rng = np.random.default_rng(0)
    edges = [(u, v) for u, v in rng.integers(5, 300, size=(700, 2)).tolist() if u != v]
    edges += [(v, u) for u, v in edges[:300]]
    graph = igraph.Graph(300, edges, directed=directed)
    graph.vs["name"] = [f"chunk-{rng.bytes(8).hex()}" for _ in range(300)]
    graph.es["weight"] = rng.uniform(0.8, 3, len(edges)).tolist()
    passages = list(range(0, 300, 3))
    reset = np.zeros(300)
    reset[passages[1:]] = 0.05 * rng.random(99)
    reset[[10, 11, 13, 14]] = 1, 0.5, np.nan, -1

    ranker = snippet("PassageRanker")(client, f"hippo-{uuid.uuid4().hex[:8]}", graph, passages)
    order, scores = ranker.run_ppr(reset, damping=0.5)

    expected = graph.personalized_pagerank(
        vertices=passages,
        damping=0.5,
        directed=False,
        weights="weight",
        reset=np.nan_to_num(reset).clip(min=0),
        implementation="prpack",
    )
    assert order.tolist() == np.argsort(expected)[::-1].tolist()
    assert scores == pytest.approx(sorted(expected, reverse=True), abs=1e-9)


@pytest.mark.filterwarnings("ignore:seeds. skipped")
def test_the_retriever_works_in_a_chain_and_finds_nothing_for_unknown_entities(client):
    edges = [("p1", "Curie"), ("p1", "Warsaw"), ("p2", "Warsaw"), ("p3", "Seine")]
    documents = {id: Document(f"text of {id}", metadata={"page": 7}) for id in ("p1", "p2", "p3")}
    name = f"langchain-{uuid.uuid4().hex[:8]}"
    graph = client.create(name, edges, undirected=True, labels={"passage": list(documents)})
    retriever = snippet("PageRankRetriever")(
        graph=graph, documents=documents, find_seeds=lambda text: dict.fromkeys(text.split(), 1)
    )

    first, second = asyncio.run(retriever.ainvoke("Curie"))
    assert (first.page_content, second.page_content) == ("text of p1", "text of p2")
    assert first.metadata["score"] > second.metadata["score"] > 0
    assert first.metadata["page"] == 7 and documents["p1"].metadata == {"page": 7}
    chain = retriever | RunnableLambda(lambda found: [document.id for document in found])
    assert chain.batch(["Seine Nile", "Nile", ""]) == [["p3"], [], []]
