"""A checkpoint writes only what it has to, and never from memory that a changed file has spoilt."""

import os
import shutil
import time
import tracemalloc

import numpy as np
import pytest

from app.service import install_graph
from indexer.graph.edges import EdgeList
from indexer.graph.nodes import NodeIds
from indexer.index import IndexSettings
from indexer.updates.changes import Changes
from indexer.verification import check_against_fresh_build
from queries.kinds.many_sources import Ranker, Request
from queries.request import Options, Trim
from storage.directory import DataDirectory
from storage.errors import FilesChanged
from storage.snapshots import snapshot, stored_arrays
from storage.store import GraphStore
from tests.indexer.stackindex.test_forests import assert_fresh

SAMPLED = {"forest_next", "forest_stack", "forest_root", "walk_ends"}


@pytest.fixture
def store(data, model, monkeypatch):
    monkeypatch.setattr(stored_arrays, "_LEAST_MAPPED", 1)
    return GraphStore(DataDirectory(data), "g")


def update(state, model, **changes):
    model.update(**changes)
    state.index.apply(state.index.plan(Changes(**changes)))


def chunk(store, name):
    (path,) = (store.path / store.manifest().snapshot / name).glob("c.*")
    return path


def inodes(store):
    return {path.parent.name: path.stat().st_ino for path in store.path.glob("*.zarr/*/c.*")}


def checkpoint(store, state, **options):
    """Return the names of the arrays that were linked, and of those that were written."""
    before = inodes(store)
    store.checkpoint(state, store.manifest(), **options)
    after = inodes(store)
    linked = {name for name in after if after[name] == before.get(name)}
    return linked, after.keys() - linked


def test_only_changed_arrays_are_written_and_forests_come_back_when_wanted(store, model):
    state = store.read()
    update(state, model, label={"odd": [1, 3]})
    linked, written = checkpoint(store, state)
    assert written == {"labels"} and linked >= SAMPLED
    check_against_fresh_build(store.read().index)

    update(state, model, delete=[(0, 1)], insert=[(0, 5)])  # every shape stays as it was
    linked, written = checkpoint(store, state)
    assert linked == {"ids", "labels", "out_span", "strength"}
    assert written == {"out_neighbour", "in_span", "in_neighbour"}
    model.assert_is(index := store.read().index)
    assert_fresh(index, 0.5)

    assert checkpoint(store, state, complete=True)[1] == SAMPLED
    check_against_fresh_build(store.read().index)


@pytest.mark.parametrize("trouble", ["no hard links", "damaged forests", "deleted snapshot"])
def test_what_cannot_be_linked_is_written_or_left_out(store, model, trouble, monkeypatch):
    state = store.read()
    update(state, model, label={"odd": [1, 3]})
    if trouble == "no hard links":
        monkeypatch.setattr(os, "link", lambda *_: os.close(-1))
    elif trouble == "damaged forests":
        np.ones((4, 12), np.int32).tofile(chunk(store, "forest_stack"))
    else:
        shutil.rmtree(store.path / store.manifest().snapshot)
    checkpoint(store, state)
    assert SAMPLED.isdisjoint(inodes(store))
    model.assert_is(store.read().index)


def copy_over(path):
    """As `cp -a` does, this leaves the same bytes, size and modification time."""
    shutil.copy2(shutil.copy2(path, path.parents[4] / "saved"), path)


def edit_in_place(path):
    with path.open("r+b") as file:
        file.write(b"\x07")


def cut(path):
    os.truncate(path, 0)


@pytest.mark.parametrize("harm", [copy_over, edit_in_place, cut])
@pytest.mark.parametrize("linked", [False, True])
def test_a_change_to_a_mapped_file_is_noticed_and_nothing_is_saved(store, model, harm, linked):
    state = store.read()
    update(state, model, label={"odd": [1, 3]})
    if linked:  # the file now has its place in a later snapshot alone
        checkpoint(store, state)
    state.files.check()
    manifest = store.manifest()
    time.sleep(0.02)  # so that the file's time differs, and is looked at again
    harm(chunk(store, "out_neighbour"))
    with pytest.raises(FilesChanged, match=r"out_neighbour/c\.0 was changed"):
        state.files.check()
    with pytest.raises(FilesChanged):
        store.checkpoint(state, manifest)
    assert store.manifest() == manifest


def test_damage_that_keeps_the_size_and_the_time_gets_no_new_checksum(store):
    state, path = store.read(), chunk(store, "ids")
    before = path.stat()
    edit_in_place(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(FilesChanged, match="ids/c"):
        store.checkpoint(state, store.manifest())


def test_what_leaves_the_mapped_bytes_alone_is_no_change(store, tmp_path):
    state = store.read()
    chunk(store, "ids").chmod(0o400)
    os.link(chunk(store, "ids"), tmp_path / "link")
    (tmp_path / "other").write_bytes(b"other")
    (tmp_path / "other").replace(chunk(store, "out_span"))
    chunk(store, "strength").unlink()
    state.files.check_contents()


def test_a_checkpoint_keeps_within_its_estimate_which_is_far_below_the_graph(data):
    rng, n, m = np.random.default_rng(0), 20_000, 600_000
    edges = EdgeList(NodeIds(np.arange(n)), *rng.integers(n, size=(2, m)), rng.random(m) + 1)
    install_graph(data, "g", lambda draft: draft.build(edges, IndexSettings(forests=1)))
    store = GraphStore(DataDirectory(data), "g")
    state = store.read()
    state.index.apply(state.index.plan(Changes(add=[(0, 1)])))
    tracemalloc.start()
    try:
        manifest = store.checkpoint(state, store.manifest())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= snapshot.put_bytes(state) < manifest.size / 3


def test_a_job_of_many_sources_makes_the_walks_that_a_checkpoint_left_out(store, model):
    state = store.read()
    update(state, model, insert=[(0, 5)])
    checkpoint(store, state)
    index = store.read().index
    assert not len(index.walks.exact_table(0.15).ends)
    Ranker(index, Request(Options(0.15), Trim(k=3), sources=12))
    assert len(index.walks.exact_table(0.15).ends)
    check_against_fresh_build(index)
