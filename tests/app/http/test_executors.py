"""Who gets a thread, when some work never ends."""

import asyncio
import os
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from app.http.executors.bounded import BoundedExecutor, current_graph
from app.http.executors.queries import QueryExecutor
from app.service.memory import Busy

STAYING = SimpleNamespace(receive=lambda: asyncio.Event().wait())  # a client that never leaves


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


def test_slow_queries_past_their_places_start_again_and_quick_ones_pass():
    freed, starts = threading.Event(), []

    def slow(cancel):
        starts.append(cancel)
        while not freed.wait(0.005):
            cancel.check()
        return "slow"

    async def scenario():
        executor = QueryExecutor("query", 2, 10, cores=1)

        def ask(graph, work):
            current_graph.set(graph)
            return asyncio.create_task(executor.run_watched(STAYING, work, 30))

        answers = [ask("a", slow) for _ in range(5)] + [ask("b", slow)]
        while len(starts) < 6 or executor.threads.busy > 3:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.3)
        assert executor.threads.busy == 3  # two places, and one for the other graph
        quick = [ask("a", lambda _, n=n: n) for n in range(7)]
        assert await asyncio.gather(*quick) == list(range(7))
        freed.set()
        assert await asyncio.gather(*answers) == ["slow"] * 6
        assert (len(starts), len(executor)) == (9, 0)

    asyncio.run(asyncio.wait_for(scenario(), 30))


@pytest.mark.skipif(sys.platform != "linux", reason="only there has a thread its own priority")
def test_a_slow_query_gives_way_and_later_ones_do_not_inherit_that():
    def niceness():
        return os.getpriority(os.PRIO_PROCESS, threading.get_native_id())

    def slow(_):
        while niceness() < min(usual + 9, 19):
            time.sleep(0.01)
        return threading.current_thread()

    async def scenario():
        executor = QueryExecutor("query", 2, 10, cores=1)
        thread = await executor.run_watched(STAYING, slow, 30)
        assert await executor.run(threading.current_thread) is not thread
        thread.join(20)
        assert not thread.is_alive() and niceness() == usual

    usual = niceness()
    asyncio.run(asyncio.wait_for(scenario(), 30))
