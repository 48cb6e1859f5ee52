import zlib

import pytest

from indexer.errors import DamagedData, InvalidInput
from indexer.graph.edges import EdgeList
from indexer.index import Index, IndexSettings
from indexer.updates.changes import Changes, EdgeColumns
from storage.errors import KeyReused
from storage.logs.entries import Entry
from storage.logs.receipts import digest
from storage.state import GraphState
from tests.indexer.updates.test_updates import contents, graph_of

KEY = digest(b"key")
KINDS = "user", "item"


def empty_state(**fields):
    return GraphState(Index.bare(EdgeList(**fields), IndexSettings(forests=1)))


def commit(state, *entries):
    """Commit all the entries, and return their outcomes and the lines of the log."""
    outcomes, lines = [], []
    while len(outcomes) < len(entries):
        group = state.plan(entries[len(outcomes) :])
        lines += [entry.encoded(at) for at, entry in enumerate(group.entries, state.version + 1)]
        outcomes += group.outcomes
        state.commit(group)
    return outcomes, lines


def replay(state, lines):
    for group in state.batches(Entry.decode(line, at) for at, line in enumerate(lines, 1)):
        state.commit(group)
    return state


def line_of_format_2(version, changes):
    body = b"0123456789abcdef %b %b" % (KEY.hex().encode(), changes)
    return b"%08x %b" % (zlib.crc32(b"%d %b" % (version, body)), body)


def test_an_entry_of_format_2_makes_the_stray_nodes_that_it_made_then():
    line = line_of_format_2(1, b'[[],[],[],[[1,4]],{},{"sold-out":[3]}]')
    state = replay(empty_state(kinds=("user", "item")), [line])
    assert contents(state.index) == ({"1", "4", "3"}, {("1", "4"): 1}, {"sold-out": {"3"}})
    assert Entry.decode(line, 1).encoded(1) == line


@pytest.mark.parametrize("retry", [[["é", "b", 1e-7]], EdgeColumns(["é"], ["b"], [1e-7])])
def test_a_retry_is_recognised_by_a_receipt_of_format_2(retry):
    state = replay(empty_state(), [line_of_format_2(1, b'[[],[["\\u00e9","b",1e-07]]]')])
    (first, other), lines = commit(
        state, Entry(Changes(insert=retry), KEY), Entry(Changes(add=retry), KEY)
    )
    assert (first.version, first.replayed, lines) == (1, True, [])
    assert isinstance(other, KeyReused)


def test_the_log_holds_full_ids_and_the_arrival_and_a_retry_still_matches():
    shape = {"kinds": ("user", "item"), "half_life": 60.0}
    click = Entry(Changes(add=[(1, 4, 2, "view")]), KEY)
    _, lines = commit(state := empty_state(**shape), click)
    replica = replay(empty_state(**shape), lines)
    assert contents(replica.index) == contents(state.index)
    assert contents(replica.index)[1] == {("user:1", "item:4"): 2}
    assert replica.index.recency.latest == click.arrival
    (receipt,), _ = commit(replica, Entry(Changes(add=EdgeColumns([1], [4], [2.0], ["view"])), KEY))
    assert receipt.replayed


def test_refused_and_repeated_requests_leave_the_rest_of_their_group_alone():
    state = empty_state()
    commit(state, Entry(Changes(insert=[(1, 2)])))
    edges = [(1, 2), (1, "text"), (3, 4, 1e150), (1,), (3, 4, 1e150), (5, 6), (5, 6), (1, 2)]
    outcomes, _ = commit(
        state, *(Entry(Changes(add=[edge]), KEY if edge == (5, 6) else None) for edge in edges)
    )
    versions = [None if isinstance(each, InvalidInput) else each.version for each in outcomes]
    assert versions == [2, None, 3, None, None, 4, 4, 5]
    assert contents(state.index)[1] == {(1, 2): 3, (3, 4): 1e150, (5, 6): 1}


def test_entries_before_a_fault_in_the_log_still_count():
    def damaged_log():
        yield from (Entry(Changes(add=[(0, node)])) for node in range(5))
        raise DamagedData("update 6 is damaged")

    state = empty_state()
    with pytest.raises(DamagedData):
        for group in state.batches(damaged_log()):
            state.commit(group)
    assert state.version == 5


def test_adjacent_surrogates_in_an_id_stay_apart_in_the_log():
    node = "\ud83d" + "\ude00"
    decoded = Entry.decode(Entry(Changes(insert=[(node, "a")])).encoded(1), 1)
    assert decoded.changes.checked().insert.sources == [node]


@pytest.mark.parametrize(
    "requests",
    [
        [{"insert": [("ann", "dune")]}, {"insert": [("user:bob", "dune")]}],
        [{"insert": [("item:3", "drama")]}, {"insert": [("ann", "drama")]}],
        [{"insert": [("ann", 7)]}, {"label": {"new": ["ann"]}}, {"insert": [(1, 7)]}],
        [{"delete_nodes": ["user:1"]}, {"delete_nodes": [1]}],
    ],
)
def test_ids_of_a_bipartite_graph_mean_the_same_however_requests_are_grouped(requests):
    alone, together = (GraphState(graph_of([("user:1", "item:3")], kinds=KINDS)) for _ in "ab")
    expected = [commit(alone, Entry(Changes(**fields)))[0][0] for fields in requests]
    outcomes, _ = commit(together, *(Entry(Changes(**fields)) for fields in requests))
    assert list(map(repr, outcomes)) == list(map(repr, expected))
    assert contents(together.index) == contents(alone.index)
