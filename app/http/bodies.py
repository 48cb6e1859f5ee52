"""Reading a request's body, within limits of size, time and memory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from starlette.requests import Request

from stackppr_server.app.http.errors import Busy
from stackppr_server.app.http.state import state_of
from stackppr_server.indexer.errors import Cancelled
from stackppr_server.storage.disk import writing

STALL_SECONDS = 60
BODIES_AT_ONCE = 8  # of the largest size; the queue alone would let them fill memory


async def _chunks(request: Request, limit: str) -> AsyncIterator[bytes]:
    settings, size = state_of(request).settings, 0
    settings.check(limit, int(request.headers.get("content-length", 0)), "bytes in the body")
    more = True
    while more:
        try:
            async with asyncio.timeout(STALL_SECONDS):
                message = await request.receive()
        except TimeoutError:
            raise Cancelled(f"no part of the body came for {STALL_SECONDS} s") from None
        if message["type"] == "http.disconnect":
            raise Cancelled("the client left")
        chunk, more = message["body"], message["more_body"]
        settings.check(limit, size := size + len(chunk), "bytes in the body")
        yield chunk


@asynccontextmanager
async def in_memory(request: Request) -> AsyncIterator[bytes]:
    state, held = state_of(request), 0
    chunks: list[bytes] = []
    try:
        async for chunk in _chunks(request, "max_body"):
            held += len(chunk)
            state.body_bytes += len(chunk)
            if chunks and state.body_bytes > BODIES_AT_ONCE * state.settings.max_body:
                raise Busy("too many large requests are under way: try again shortly")
            chunks.append(chunk)
        body = b"".join(chunks)
        chunks.clear()
        yield body
    finally:
        state.body_bytes -= held


@asynccontextmanager
async def on_disk(request: Request) -> AsyncIterator[Path]:
    with writing("the upload's temporary file"):
        temporary = TemporaryDirectory(prefix="stackppr-")
    with temporary as folder:
        path = Path(folder, "body")
        with writing("the upload's temporary file"), path.open("wb") as file:
            async for chunk in _chunks(request, "max_upload"):
                await asyncio.to_thread(file.write, chunk)
        yield path
