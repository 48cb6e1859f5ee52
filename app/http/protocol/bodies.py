"""Reading a request's body and sending its answer, within limits of size, time and memory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from starlette.requests import Request
from starlette.types import Send

from app.http.protocol.formats import NPY, NPZ
from app.http.routes.routing import headers_of
from app.http.state import state_of
from app.service import memory
from indexer.errors import Cancelled
from storage.disk import writing

STALL_SECONDS = 60
_STALLED = f"no part of the body came for {STALL_SECONDS} s"
PIECE = 2**20  # bytes of an answer that are handed to the socket at a time
# The memory that a byte of the body takes, with what is made of it. A JSON number of six digits
# becomes a parser's node, a Python object, and a place in two lists and an array.
_JSON_COST, _BINARY_COST = 16, 4


def media_type(request: Request) -> str:
    given = headers_of(request.scope).get(b"content-type", b"")
    return given.partition(b";")[0].strip().lower().decode("latin-1")


def _declared(request: Request, limit: str) -> int:
    size = int(headers_of(request.scope).get(b"content-length", 0))
    state_of(request).settings.check(limit, size, "bytes in the body")
    return size


async def _next_chunk(request: Request, limit: str, so_far: int) -> tuple[bytes, bool]:
    # A bare timer, since every request pays for it, and `asyncio.timeout` costs several times more.
    task, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert task
    timer = loop.call_later(STALL_SECONDS, task.cancel, _STALLED)
    try:
        message = await request.receive()
    except asyncio.CancelledError as error:
        if _STALLED not in error.args:
            raise
        task.uncancel()
        raise Cancelled(_STALLED) from None
    finally:
        timer.cancel()
    if message["type"] == "http.disconnect":
        raise Cancelled("the client left")
    state_of(request).settings.check(limit, so_far + len(message["body"]), "bytes in the body")
    return message["body"], message["more_body"]


async def read(request: Request) -> bytes:
    """Waits for the memory to parse the body before it takes the body in."""
    held, what = memory.request.get(), "this request's body"
    cost = _BINARY_COST if media_type(request) in (NPY, NPZ) else _JSON_COST
    declared = _declared(request, "max_body")
    await held.grow_async(cost * declared, what)
    chunks, size, more = [], 0, True
    while more:
        chunk, more = await _next_chunk(request, "max_body", size)
        chunks.append(chunk)
        if (size := size + len(chunk)) > declared:
            await held.grow_async(cost * len(chunk), what)
    return b"".join(chunks)


@asynccontextmanager
async def on_disk(request: Request) -> AsyncIterator[Path]:
    _declared(request, "max_upload")
    with writing("the upload's temporary file"):
        temporary = TemporaryDirectory(prefix="stackppr-")
    with temporary as folder:
        path, size, more = Path(folder, "body"), 0, True
        with writing("the upload's temporary file"), path.open("wb") as file:
            while more:
                chunk, more = await _next_chunk(request, "max_upload", size)
                size += await asyncio.to_thread(file.write, chunk)
        yield path


async def send_in_pieces(send: Send, body: bytes, more: bool) -> None:
    """Returns once the client has nearly all of it, so that its memory is accounted for until then.

    A client that stops reading is given up: an unfinished answer closes its connection.
    """
    held = memory.request.get()
    held.shrink(max(held.size - len(body), 0))
    with suppress(TimeoutError):
        for start in range(0, len(body), PIECE):
            piece, last = body[start : start + PIECE], start + PIECE >= len(body)
            async with asyncio.timeout(STALL_SECONDS):
                await send(
                    {"type": "http.response.body", "body": piece, "more_body": more or not last}
                )
