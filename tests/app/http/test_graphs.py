"""Creating, describing, changing, rebuilding and deleting graphs."""

import gzip

import pytest

from tests.servers import refusal


def test_put_takes_reading_options_and_index_settings(server):
    file = gzip.compress(b"year;to;from;n\n1;a;b;2,5\n2;b;c;1,5\n")
    columns = {"source_column": "from", "target_column": "2", "weight_column": "n"}
    options = {"undirected": "true", "forests": 4, "meta_alpha": 0.3, "seed": 9, **columns}
    response = server.http.put("/v1/graphs/put", content=iter([file[:9], file[9:]]), params=options)
    assert response.status_code == 201
    answer = response.json()
    assert "semicolon" in answer.pop("read")[0] and answer.pop("warnings") == []
    expected = {"nodes": 3, "edges": 2, "directed": False, "weighted": True, "version": 0}
    assert answer.items() >= {**expected, "forests": 4, "meta_alpha": 0.3, "seed": 9}.items()
    assert server.get("/v1/graphs/put").keys() == answer.keys()
    assert "put" in [graph["name"] for graph in server.get("/v1/graphs")["graphs"]]
    assert server.post("put", "subgraph", nodes=["a", "b"])["weights"] == [2.5]


def test_a_failed_put_leaves_the_graph_and_a_good_one_replaces_it(server):
    server.create("kept", [(0, 1)])

    def refused(content, **params):
        response = server.http.put("/v1/graphs/kept", content=content, params=params)
        return refusal(response, 422, "invalid_input")

    message = refused("0 1 1\n1 2 -4\n")
    assert "line 2" in message
    assert "unweighted=true" in message
    assert "undirect: unknown field" in refused("0 1\n", undirect="true")
    assert "forests" in refused("0 1\n", forests=0)
    form = server.http.put("/v1/graphs/kept", files={"file": b"0 1\n"})
    assert "form" in refusal(form, 422, "invalid_input")
    assert server.scores("kept", source=0).keys() == {0, 1}
    assert server.http.put("/v1/graphs/kept", content="x y\ny z\nz x\n").status_code == 200
    assert server.get("/v1/graphs/kept")["nodes"] == 3


def test_a_graph_lives_from_empty_to_deleted(server):
    assert server.create("life", undirected=True).items() >= {"nodes": 0, "directed": False}.items()
    refusal(server.http.post("/v1/graphs/life/pagerank"), 422, "invalid_input")
    assert server.get("/v1/graphs/life/nodes", search="a")["nodes"] == []
    server.post("life", "edges", insert=[["a", "b"], ["b", "c", 2]])
    changed = server.post(
        "life", "edges", delete=[["b", "a"], ["a", "z"]], insert=[["c", "b", 3], ["c", "d"]]
    )
    counts = {"inserted": 1, "updated": 1, "deleted": 1, "absent": 1, "new_nodes": 1}
    assert changed.items() >= {"version": 2, **counts, "replayed": False}.items()
    assert server.scores("life", source="b", min_version=2).keys() == {"b", "c", "d"}
    assert server.http.delete("/v1/graphs/life").status_code == 204
    refusal(server.http.get("/v1/graphs/life"), 404, "unknown_graph")
    refusal(server.http.delete("/v1/graphs/life"), 404, "unknown_graph")


@pytest.mark.parametrize("name", [int, "n{}".format], ids=["integers", "text"])
def test_one_update_may_multiply_the_nodes(server, name):
    server.create("grown", [(name(0), name(1))])
    server.post("grown", "edges", insert=[[name(0), name(node)] for node in range(2, 300)])
    assert server.scores("grown", source=name(0)).keys() == set(map(name, range(300)))


def test_an_update_applies_whole_and_once(server):
    server.create("once", [(0, 1)])

    def update(fields, **headers):
        return server.http.post("/v1/graphs/once/edges", json=fields, headers=headers)

    for bad in ([2, 3, -1], [2], "23", 5, {"0": 2, "1": 3}, [2, None], [2, 3, "4"]):
        assert "insert[1]" in refusal(update({"insert": [[1, 2], bad]}), 422, "invalid_input")
    assert "put" in refusal(update({"put": [[1, 2]]}), 422, "invalid_input")
    key = {"Idempotency-Key": "first"}
    first, again = (update({"insert": [[1, 2]]}, **key).json() for _ in range(2))
    assert (first["version"], first["new_nodes"]) == (1, 1)
    assert again == first | {"replayed": True}
    refusal(update({"insert": [[1, 3]]}, **key), 422, "idempotency_key_reused")


def test_a_rebuild_is_a_job_that_changes_the_settings(server):
    server.create("again", [(0, 1), (1, 2)], seed=3)
    server.post("again", "edges", insert=[[2, 0]])
    response = server.http.post("/v1/graphs/again/rebuild", json={"forests": 5})
    assert response.status_code == 202
    place = response.headers["location"]
    server.until(lambda: server.get(place)["state"] != "running")
    done = {"id": response.json()["id"], "state": "done", "progress": 1}
    assert server.get(place).items() >= done.items()
    assert server.get("/v1/graphs/again").items() >= {"forests": 5, "seed": 3, "edges": 3}.items()
    refusal(server.http.post("/v1/graphs/again/rebuild", json={"trees": 5}), 422, "invalid_input")
    refusal(server.http.get("/v1/jobs/0123456789abcdef"), 404, "unknown_job")


@pytest.mark.parametrize("name", ["%2e%2e", "..%2Fout", "..%5Cout", ".hidden", "a%00b", "x" * 300])
def test_a_name_cannot_leave_the_data_directory(server, name):
    for method in ("PUT", "GET", "DELETE"):
        assert server.http.request(method, f"/v1/graphs/{name}").status_code in (404, 422)
    assert not list(server.data.parent.glob("out")) + list(server.data.glob("out"))


def test_search_puts_exact_then_prefix_matches_first(server):
    names = ["Joanna", "annabel", "ANNA", "Bob", "anna", "Ánna", "a.*"]
    server.create("names")
    server.post("names", "edges", insert=[[name, name] for name in names])

    def found(graph="names", **parameters):
        return server.get(f"/v1/graphs/{graph}/nodes", **parameters)

    assert found() == {"nodes": names, "total": 7, "version": 1}
    assert found(offset=5, limit=10**30)["nodes"] == names[5:]
    assert found(search="anna")["nodes"] == ["anna", "ANNA", "annabel", "Joanna"]
    assert found(search="anna", offset=1, limit=1) == {"nodes": ["ANNA"], "total": 4, "version": 1}
    assert [found(search=text)["nodes"] for text in ("án", ".*", "q")] == [["Ánna"], ["a.*"], []]
    server.create("numbers", [(312, 120), (12, 5)])
    assert found("numbers", search="12")["nodes"] == [12, 120, 312]


@pytest.mark.parametrize("undirected", [False, True])
def test_a_subgraph_has_the_edges_among_its_nodes(server, undirected):
    server.create("among", [(1, 2, 5), (2, 2, 1), (2, 3, 2), (3, 4, 1)], undirected=undirected)

    def edges(**fields):
        answer = server.post("among", "subgraph", **fields)
        columns = answer["sources"], answer["targets"], answer["weights"]
        return sorted(zip(*columns, strict=True)), answer["truncated"]

    assert edges(nodes=[3, 2, 1, 1], limit=3) == ([(1, 2, 5), (2, 2, 1), (2, 3, 2)], False)
    assert edges(nodes=[1, 2, 3], limit=2) == ([(1, 2, 5), (2, 2, 1)], True)
    assert edges(nodes=[]) == edges(nodes=[1, 4]) == ([], False)

    server.post("among", "edges", label={"odd": [1, 3], "first": [1]})
    assert "labels" not in server.post("among", "subgraph", nodes=[1])
    labels = server.post("among", "subgraph", nodes=[3, 2, 1], with_labels=True)["labels"]
    assert labels == [["odd"], [], ["first", "odd"]]
