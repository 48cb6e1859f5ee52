"""Reads a request's body and sends a large answer, within limits of size, time and memory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from starlette.requests import Request
from starlette.types import Message, Send

from app.http.protocol.connection import BODY_ARRIVED
from app.http.protocol.formats import NPY, NPZ
from app.http.routes.routing import headers_of
from app.http.state import state_of
from app.service import memory
from indexer.errors import Cancelled, InvalidInput
from storage.disk import writing

STALL_SECONDS = 60
PIECE = 2**20  # bytes of an answer that are handed to the socket at a time
# The memory that a byte of the body takes, with what is made of it. A JSON number of six digits
# becomes a parser's node, a Python object, and a place in two lists and an array.
_JSON_COST, _BINARY_COST = 16, 4
_TINY_BODY = 512  # bytes; such a body takes no more memory than its connection does


def media_type(request: Request) -> str:
    """Return the request's Content-Type in lower case, without parameters."""
    given = headers_of(request.scope).get(b"content-type", b"")
    return given.partition(b";")[0].strip().lower().decode("latin-1")


def _declared_size(request: Request, limit: str) -> int:
    """Return the Content-Length, or 0 without one, after checking it against the named limit."""
    size = int(headers_of(request.scope).get(b"content-length", 0))
    state_of(request).settings.check(limit, size, "bytes in the body")
    return size


async def _receive_in_time(request: Request) -> Message:
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await request.receive()
    except TimeoutError:
        raise Cancelled(f"no part of the body came for {STALL_SECONDS} s") from None


async def _next_chunk(
    request: Request, limit: str, received: int, declared: int
) -> tuple[bytes, bool]:
    """Return the next part of the body, and whether more follows. A body that ends early raises."""
    if BODY_ARRIVED in request.scope:  # as it has for most requests, which then need no timer
        message = await request.receive()
    else:
        message = await _receive_in_time(request)
    if message["type"] == "http.disconnect":
        raise Cancelled("the client left")
    chunk = message["body"]
    more = message["more_body"]
    received += len(chunk)
    if received > declared:
        state_of(request).settings.check(limit, received, "bytes in the body")
    elif received < declared and not more:
        raise InvalidInput(f"the body ended after {received:,} of its {declared:,} bytes")
    return chunk, more


async def read(request: Request) -> bytes:
    """Return the whole body. The memory to parse it is reserved before it is read."""
    declared = _declared_size(request, "max_body")
    if 0 < declared <= _TINY_BODY and BODY_ARRIVED in request.scope:
        body, _ = await _next_chunk(request, "max_body", 0, declared)
        return body
    reservation = memory.request.get()
    cost = _BINARY_COST if media_type(request) in (NPY, NPZ) else _JSON_COST
    await reservation.grow_async(cost * declared, "this request's body")
    chunks = []
    size = 0
    more = True
    while more:
        chunk, more = await _next_chunk(request, "max_body", size, declared)
        chunks.append(chunk)
        size += len(chunk)
        if size > declared:  # a chunked body declares no size
            await reservation.grow_async(cost * len(chunk), "this request's body")
    return b"".join(chunks)


@asynccontextmanager
async def on_disk(request: Request) -> AsyncIterator[Path]:
    """Write the body to a temporary file, which lasts as long as the `with` block."""
    declared = _declared_size(request, "max_upload")
    with writing("the upload's temporary file"):
        temporary = TemporaryDirectory(prefix="stackppr-")
    with temporary as folder:
        path = Path(folder, "body")
        size = 0
        more = True
        with writing("the upload's temporary file"), path.open("wb") as file:
            while more:
                chunk, more = await _next_chunk(request, "max_upload", size, declared)
                size += await asyncio.to_thread(file.write, chunk)
        yield path


async def send_in_pieces(send: Send, body: bytes, more: bool) -> None:
    """Send a large body piece by piece, so that its memory stays reserved until nearly all is sent.

    A client that stops reading is given up: an unfinished answer closes its connection.
    """
    held = memory.request.get()
    held.shrink(max(held.size - len(body), 0))
    with suppress(TimeoutError):
        for start in range(0, len(body), PIECE):
            piece = body[start : start + PIECE]
            last = start + PIECE >= len(body)
            async with asyncio.timeout(STALL_SECONDS):
                await send(
                    {"type": "http.response.body", "body": piece, "more_body": more or not last}
                )
