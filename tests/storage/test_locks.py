import fcntl

from storage import locks
from storage.directory import DataDirectory
from storage.store import GraphStore


def lock_files(data):
    return sorted(path.name for path in (data / "locks").glob("*@*"))


def test_the_last_holder_removes_a_deleted_graphs_lock_files(data, model):
    model.install(data, "kept")
    store = GraphStore(DataDirectory(data), "g")
    store.locks.snapshot().close()
    with store.locks.rebuild():
        store.delete()
        assert lock_files(data) == ["g@rebuild", "kept@pointer"]
    with store.locks.pin_log():  # as a worker does that has yet to hear of it
        pass
    assert lock_files(data) == ["kept@pointer"]


def test_lock_files_that_were_left_behind_go_at_the_next_start(data, model):
    (data / "locks/gone@log").touch()
    DataDirectory(data).claim(shared=True).close()
    assert lock_files(data) == ["g@pointer"]


def test_a_lock_file_that_is_removed_before_it_is_locked_admits_one_holder(tmp_path, monkeypatch):
    path, flock, rivals = tmp_path / "lock", fcntl.flock, []

    def removed_and_taken_first(file, mode):
        monkeypatch.undo()
        path.unlink()
        rivals.append(locks.try_lock(path))
        flock(file, mode)

    monkeypatch.setattr(fcntl, "flock", removed_and_taken_first)
    assert locks.try_lock(path) is None
    rivals[0].close()
