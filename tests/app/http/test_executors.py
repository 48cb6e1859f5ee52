"""Who gets a thread, when some work never ends."""

import asyncio
import hashlib
import threading
from types import SimpleNamespace

import pytest

from app.http.executors.bounded import BoundedExecutor, current_graph
from app.http.executors.queries import QueryExecutor
from app.service.memory import Busy
from indexer.errors import Cancelled

STAYING = SimpleNamespace(receive=lambda: asyncio.Event().wait())  # a client that never leaves
BLOCK = bytes(2**20)


def test_a_stuck_graph_takes_only_its_share():
    async def scenario():
        executor, freed = BoundedExecutor("update", 2, 30), threading.Event()
        current_graph.set("stuck")
        stuck = [executor.run(freed.wait) for _ in range(32)]
        with pytest.raises(Busy):
            executor.run(freed.wait)
        current_graph.set("other")
        assert await executor.run(abs, -1) == 1
        assert executor.threads.busy == 2
        freed.set()
        assert await asyncio.gather(*stuck) == [True] * 32
        assert len(executor) == 0

    asyncio.run(asyncio.wait_for(scenario(), 30))


class Spinner:
    """A query that uses the CPU without the GIL, as kernels do, until it is told to end."""

    def __init__(self, end):
        self.end, self.starts, self.steps, self.paused = end, 0, 0, False

    def __call__(self, cancel):
        self.starts += 1
        while not self.end.is_set():
            hashlib.sha256(BLOCK).digest()
            self.steps, self.paused = self.steps + 1, True
            cancel.check()
            self.paused = False
        return "slow"


def ask(executor, work, seconds=30):
    return asyncio.create_task(executor.run_watched(STAYING, work, seconds))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


def test_slow_queries_take_turns_never_start_again_and_let_quick_ones_pass():
    end = threading.Event()
    slow = [Spinner(end) for _ in range(5)]

    async def scenario():
        executor = QueryExecutor("query", 2, 10, runners=1, cores=1)
        answers = [ask(executor, query) for query in slow]
        await until(lambda: sum(query.paused for query in slow) == 4)
        quick = [ask(executor, lambda _, n=n: n) for n in range(7)]
        assert await asyncio.gather(*quick) == list(range(7))
        steps = [query.steps for query in slow]
        await until(lambda: all(q.steps > n + 1 for q, n in zip(slow, steps, strict=True)))
        end.set()
        assert await asyncio.gather(*answers) == ["slow"] * 5
        assert [query.starts for query in slow] == [1] * 5
        assert len(executor) == 0

    try:
        asyncio.run(asyncio.wait_for(scenario(), 30))
    finally:
        end.set()


def test_a_paused_query_that_holds_a_lock_gets_to_release_it_and_time_limits_hold():
    lock = threading.Lock()
    holder, rival = Spinner(threading.Event()), Spinner(threading.Event())

    def hold(cancel):
        with lock:
            return holder(cancel)

    def spin_and_then_wait(cancel):
        rival(cancel)
        with lock:  # with the only slot, and without checking its cancel
            return "done"

    async def scenario():
        executor = QueryExecutor("query", 2, 10, runners=1, cores=1)
        holding = ask(executor, hold)
        waiting = ask(executor, spin_and_then_wait)
        with pytest.raises(Cancelled, match="--query-timeout"):
            await ask(executor, Spinner(threading.Event()), seconds=0.1)
        await until(lambda: holder.paused and rival.steps and not rival.paused)
        rival.end.set()
        holder.end.set()
        assert await asyncio.gather(holding, waiting) == ["slow", "done"]
        await until(lambda: not len(executor))

    asyncio.run(asyncio.wait_for(scenario(), 30))
