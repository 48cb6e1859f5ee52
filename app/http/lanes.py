"""Threads for blocking work. Each sort of work has a lane of its own, so none starves another."""

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from starlette.requests import Request

from stackppr_server.app.http.errors import Busy
from stackppr_server.indexer.cancel import Cancel

T = TypeVar("T")
_QUICK_SECONDS = 0.05  # work that ends within this time is not worth watching


class Lane:
    """A pool of threads behind a bounded queue. Call it from the event loop only."""

    def __init__(self, name: str, threads: int, queue: int) -> None:
        self.name = name
        self._pool = ThreadPoolExecutor(threads, name)
        self._room = threads + queue
        self._tasks: set[Future[Any]] = set()

    def __len__(self) -> int:
        """Tasks that run or wait."""
        return len(self._tasks)

    def check_room(self) -> None:
        if len(self) >= self._room:
            raise Busy(f"the {self.name} queue is full: try again shortly")

    def run(self, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Once the work has begun, it goes on to its end."""
        self.check_room()
        task = self._pool.submit(contextvars.copy_context().run, work, *arguments)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return asyncio.wrap_future(task)

    async def run_watched(
        self, request: Request, work: Callable[[Cancel], T], seconds: float | None = None
    ) -> T:
        """Stop the work when its time is up or its client leaves. The body must have been read."""
        cancel = Cancel()
        result = self.run(work, cancel)
        reason = "the server is stopping"
        try:
            waited = min(_QUICK_SECONDS, seconds or _QUICK_SECONDS)
            await asyncio.wait([result], timeout=waited)
            if not result.done():
                left = await _client_leaves(request, result, seconds and seconds - waited)
                reason = (
                    "the client left"
                    if left
                    else f"no answer within {seconds} s (the server's --query-timeout)"
                )
        finally:
            if result.cancel():
                cancel.cancel(reason)
        cancel.check()
        return result.result()

    def settle(self, seconds: float) -> bool:
        """Wait for the tasks that are left once the event loop has ended. True if they are done."""
        return not wait(self._tasks.copy(), seconds).not_done


async def _client_leaves(
    request: Request, result: asyncio.Future[Any], seconds: float | None
) -> bool:
    """Wait for the result, but no longer than `seconds` or than the client does."""

    async def disconnect() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    gone = asyncio.ensure_future(disconnect())
    await asyncio.wait([result, gone], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    return not gone.cancel()
