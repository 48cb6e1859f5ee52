"""The rules of the memory budget, and where its limits come from."""

import math
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service import memory
from app.service.accounts import MemoryAccount
from indexer import quotas
from indexer.cancel import Cancel
from indexer.errors import Cancelled, TooLarge


@pytest.fixture
def account(monkeypatch):
    """A budget of 6,400 for two workers, in which this one uses `account.used`."""
    monkeypatch.setattr(memory, "_budget", memory._Budget())
    account = MemoryAccount(6400, "the test", lambda _: account.used, rows=2)
    account.used = 1000
    memory.limit(account)
    return account


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_large_work_goes_in_order_and_small_work_passes_it(account):
    order = []

    def work(size):
        with memory.reserve(size, "work"):
            order.append(size)

    with ThreadPoolExecutor(2) as pool, memory.reserve(3000, "first"):
        for waiting, size in enumerate((4900, 1000), 1):  # the second would fit at once
            pool.submit(work, size)
            until(lambda n=waiting: len(memory._budget.queue) == n)
        work(50)
    assert order == [50, 4900, 1000]
    assert account.free == 5400


def test_waiting_ends_with_patience_or_a_cancel(account):
    account.reserved[1] = 4000
    with pytest.raises(memory.Busy, match="other work"):
        memory.reserve(2000, "work", wait=0.05)
    (cancel := Cancel()).cancel("the client left")
    with pytest.raises(Cancelled):
        memory.reserve(2000, "work", cancel, wait=math.inf)
    account.vacate(1)
    assert memory.reserve(2000, "work", wait=0).size == 2000


def test_memory_in_use_counts_once_and_what_stays_is_measured(account):
    with memory.reserve(2500, "a load", stays=True) as held:
        account.used += 2500
        held.grow(2000, "a load", wait=0)
        held.shrink(2000)
        other = memory.reserve(1000, "work that has not begun", wait=0)
    assert account.free == 6400 - 3500 - other.size


def test_caches_go_before_work_is_refused(account):
    account.used, done = 5000, threading.Event()
    memory.when_short(lambda: setattr(account, "used", 3000))

    def tend():
        while not done.wait(0.01):
            memory.tend()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(tend)
        try:
            memory.reserve(2500, "work").close()
            for size in (3500, 7000):
                with pytest.raises(TooLarge, match=r"work needs about.*\(the test\)"):
                    memory.reserve(size, "work")
        finally:
            done.set()


def test_of_two_that_wait_for_each_other_one_gives_way(account):
    def finish(held):
        with held:
            held.grow(2500, "work", wait=600)

    with ThreadPoolExecutor(2) as pool:
        ends = [pool.submit(finish, each) for each in [memory.reserve(2400, "work") for _ in "ab"]]
    assert {type(end.exception()) for end in ends} == {type(None), memory.Busy}


def test_work_does_not_wait_for_memory_that_it_holds_itself(account):
    with memory.reserve(3000, "the outer work"), pytest.raises(TooLarge, match="leave room for"):
        memory.reserve(3000, "the inner work", wait=600)
    assert account.shortages[0]


def test_a_request_leaves_those_before_it_room_to_finish(account):
    first, second, third = (memory.Reservation(grows=True) for _ in "abc")
    first.grow(1600, "a body", wait=0)
    second.grow(1600, "a body", wait=0)
    with pytest.raises(memory.Busy):  # it would fit, and then none of the three could grow
        third.grow(1600, "a body", wait=0)
    with first, second:
        first.grow(1500, "its query", wait=0)
    third.grow(4900, "a body that is alone", wait=0)


V2 = "0::/pods/a", "/ /sys/fs/cgroup rw - cgroup2 cgroup2 rw"
V1 = (
    "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/",
    "/docker/a /sys/fs/cgroup/memory ro master:5 - cgroup cgroup rw,memory\n"
    "2 0 0:2 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct",
)
V1_FILES = "memory/memory.limit_in_bytes", "cpu,cpuacct/cpu.cfs_quota_us"


@pytest.mark.parametrize(
    ("layout", "files", "capped"),
    [
        (V2, {"pods/a/memory.max": 2**28, "pods/a/cpu.max": "50000 100000"}, True),
        (V2, {"pods/a/memory.max": "max", "pods/memory.high": 2**28, "pods/cpu.max": "9 9"}, True),
        (V2, {"pods/a/memory.max": "max", "pods/a/cpu.max": "max 100000"}, False),
        (V1, dict(zip(V1_FILES, (2**28, 100_000), strict=True)), True),
        (V1, dict(zip(V1_FILES, (2**63 - 4096, -1), strict=True)), False),
    ],
)
def test_a_containers_quotas_are_read(tmp_path, layout, files, capped):
    files = {"cpu,cpuacct/cpu.cfs_period_us": 100_000, **files}
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    files |= {"proc/self/cgroup": layout[0], "proc/self/mountinfo": f"1 0 0:1 {layout[1]}"}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    machine = quotas.cores(tmp_path / "none"), quotas.memory_bytes(tmp_path / "none")
    assert machine[1] == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    found = quotas.cores(tmp_path), quotas.memory_bytes(tmp_path)
    assert found == ((1, 2**28) if capped else machine)
