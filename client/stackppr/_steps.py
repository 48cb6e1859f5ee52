"""Lets one implementation of each operation serve both the blocking and the async client.

An operation is a generator that does no I/O. It yields steps and gets back each one's outcome;
`blocking` and `awaitable` turn it into a method that carries the steps out.
"""

import functools
import inspect
import time
import warnings
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, get_args, get_type_hints

import anyio
import anyio.to_thread
import httpx

from stackppr._connection import Connection
from stackppr._errors import StackpprError, StackpprWarning

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")

_CHUNK = 2**20


@dataclass(frozen=True)
class Send:
    """A step that makes an HTTP request. If the body is a path, that file is streamed."""

    method: str
    path: str
    body: bytes | Path | None = None
    headers: dict[str, str] = field(default_factory=dict)
    params: dict[str, Any] | None = None
    timeout: Any = httpx.USE_CLIENT_DEFAULT

    def request(
        self, http: httpx.Client | httpx.AsyncClient, read: Callable[[Path], Any]
    ) -> httpx.Request:
        """Build the httpx request. `read` turns a path into an iterator over the file's bytes."""
        content = self.body
        headers = dict(self.headers)
        if isinstance(content, Path):
            if content.is_file():  # the server can then refuse a file that is too large at once
                headers["content-length"] = str(content.stat().st_size)
            content = read(content)
        return http.build_request(
            self.method,
            self.path,
            content=content,
            headers=headers,
            params=self.params,
            timeout=self.timeout,
        )


@dataclass(frozen=True)
class Pause:
    """A step that waits for some seconds."""

    seconds: float


# The third kind of step is a slow function, which must not hold up an event loop.
Steps = Generator[Send | Pause | Callable[[], Any], Any, T]


def blocking(
    operation: Callable[Concatenate[S, P], Steps[T]],
) -> Callable[Concatenate[S, P], T]:
    """Turn an operation into a method that carries out its steps and returns its result."""

    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        connection = self._session.connection
        run = _Run(operation(self, *args, **kwargs))
        for step in run:
            try:
                if isinstance(step, Send):
                    run.outcome = _send(connection, step)
                elif isinstance(step, Pause):
                    time.sleep(step.seconds)
                else:
                    run.outcome = step()
            except httpx.RequestError as error:
                run.outcome = error
        return run.finish()

    return _described(method, operation)


def _send(connection: Connection, step: Send) -> httpx.Response:
    http, direct = connection.pools
    timeout = connection.timeout if step.timeout is httpx.USE_CLIENT_DEFAULT else step.timeout
    simple = step.method == "POST" and not step.params and isinstance(timeout, int | float | None)
    if simple and direct and direct.enabled and isinstance(step.body, bytes):
        return direct.post(step.path, step.body, step.headers, timeout)
    return http.send(step.request(http, _chunks))


def awaitable(
    operation: Callable[Concatenate[S, P], Steps[T]],
) -> Callable[Concatenate[S, P], Coroutine[Any, Any, T]]:
    """Turn an operation into a coroutine method that carries out its steps."""

    async def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        http = self._session.connection.pools.http
        run = _Run(operation(self, *args, **kwargs))
        for step in run:
            try:
                if isinstance(step, Send):
                    run.outcome = await http.send(step.request(http, _async_chunks))
                elif isinstance(step, Pause):
                    await anyio.sleep(step.seconds)
                else:
                    run.outcome = await anyio.to_thread.run_sync(step)
            except httpx.RequestError as error:
                run.outcome = error
        return run.finish()

    return _described(method, operation)


class _Run:
    """Drives one operation. Iterate over it for the steps, and set `outcome` after each."""

    def __init__(self, steps: Steps[Any]) -> None:
        self._steps = steps
        self.outcome: Any = None

    def __iter__(self) -> "_Run":
        return self

    def __next__(self) -> Send | Pause | Callable[[], Any]:
        try:
            return self._steps.send(self.outcome)
        except StopIteration as end:
            self.outcome = end.value
            raise
        except StackpprError as error:
            # The operation's own frames would only bury the message.
            raise error.with_traceback(None) from error.__cause__

    def finish(self) -> Any:
        """Return the result, and issue its warnings so that they point at the user's line."""
        results = self.outcome if isinstance(self.outcome, list) else [self.outcome]
        for text in dict.fromkeys(w for each in results for w in getattr(each, "warnings", ())):
            warnings.warn(text, StackpprWarning, stacklevel=3)
        return self.outcome


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            yield chunk


async def _async_chunks(path: Path) -> AsyncIterator[bytes]:
    async with await anyio.open_file(path, "rb") as file:
        while chunk := await file.read(_CHUNK):
            yield chunk


def _described(method: Any, operation: Callable[..., Any]) -> Any:
    """Give a method its operation's signature, with each keyword spelled out for `help`."""
    signature = inspect.signature(operation)
    parameters = []
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords = get_type_hints(get_args(parameter.annotation)[0])
            parameters += [
                inspect.Parameter(name, parameter.KEYWORD_ONLY, default=None, annotation=hint)
                for name, hint in keywords.items()
            ]
        else:
            parameters.append(parameter)
    result = get_args(signature.return_annotation)[-1]
    method.__signature__ = inspect.Signature(parameters, return_annotation=result)
    return functools.update_wrapper(method, operation)
