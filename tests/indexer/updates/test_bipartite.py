import pytest

from indexer.errors import InvalidInput
from tests.indexer.updates.test_updates import change, contents, graph_of


@pytest.fixture
def shop():
    edges = [("user:1", "item:3"), ("user:ann", "item:http://a"), ("item:3", "comedy")]
    return graph_of(edges, kinds=("user", "item"))


@pytest.mark.parametrize("field", ["insert", "add"])
@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ((1, 4), ("user:1", "item:4")),
        (("2", "4"), ("user:2", "item:4")),
        (("bob", "dune"), ("user:bob", "item:dune")),
        (("user:1", 4), ("user:1", "item:4")),
        (("ann", "item:3"), ("user:ann", "item:3")),
        ((1, "http://a"), ("user:1", "item:http://a")),
        (("user:1", "item:4"), ("user:1", "item:4")),
        (("item:3", "user:1"), ("item:3", "user:1")),
        (("item:3", "genre:noir"), ("item:3", "genre:noir")),
        (("user:1", "comedy"), ("user:1", "comedy")),
        (("item:3", "drama"), ("item:3", "drama")),
        (("comedy", "genre:noir"), ("comedy", "genre:noir")),
    ],
)
def test_an_edge_is_read_as_a_file_would_be_and_a_third_kind_stays(shop, field, given, meant):
    nodes, edges, _ = contents(shop)
    change(shop, **{field: [given, (9, 9)]})
    assert contents(shop)[0] == nodes | {*meant, "user:9", "item:9"}
    assert contents(shop)[1] == edges | {meant: 1, ("user:9", "item:9"): 1}
    assert change(shop, delete=[given, (9, 9)]).deleted == 2
    assert contents(shop)[1] == edges


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"label": {"sold-out": [3]}}, "'item:3'"),
        ({"label": {"sold-out": ["ann"]}}, "'user:ann'"),
        ({"label": {"sold-out": [77]}}, "'user:77' or 'item:77'"),
        ({"unlabel": {"sold-out": ["3"]}}, "'item:3'"),
        ({"delete_nodes": [1]}, "'user:1'"),
        ({"add": [(3, "genre:noir")]}, "'item:3'"),
        ({"insert": [("item:3", 1)]}, "'user:1'"),
        ({"delete": [(3, "comedy")]}, "'item:3'"),
    ],
)
def test_an_id_whose_kind_is_not_clear_is_refused_with_its_full_name(shop, fields, named):
    before = contents(shop)
    with pytest.raises(InvalidInput, match=f"write {named}"):
        change(shop, **fields)
    assert contents(shop) == before


def test_ids_that_mean_no_user_or_item_need_no_prefix(shop):
    counts = change(shop, delete_nodes=["comedy", 77], label={"genre": ["drama"]})
    assert (counts.deleted_nodes, counts.absent_nodes, counts.new_nodes) == (1, 1, 1)
