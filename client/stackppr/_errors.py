"""Defines the client's exceptions, and maps the server's error codes to them."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any


class StackpprWarning(UserWarning):
    """The server attached a warning to its answer."""


class StackpprError(Exception):
    """All errors of this package derive from this one.

    `code` is stable and meant for programs, while the message is meant for people.
    """

    code: str = "internal"
    status: int | None = None
    """The HTTP status, if the error came as a response."""
    request_id: str | None = None
    """The id by which you can find the request in the server's log."""
    idempotency_key: str | None = None
    """The key of a failed update. Pass it to `update` again, and the changes apply at most once."""

    if sys.version_info < (3, 11):

        def add_note(self, note: str) -> None:
            self.args = (f"{self}\n{note}",)


class InvalidInput(StackpprError, ValueError):
    """A field, method, edge or file is not valid. The message names it."""

    code = "invalid_input"


class NotFound(StackpprError, LookupError):
    """There is no such graph, node, job or route."""

    code = "not_found"


class UnknownGraph(NotFound):
    """The server has no graph of this name."""

    code = "unknown_graph"


class UnknownNode(NotFound):
    """The graph has no node with this id."""

    code = "unknown_node"
    suggestions: Sequence[int | str] = ()
    """The graph's ids that are like the first unknown one. There may be none."""


class Unauthorized(StackpprError):
    """The server needs a token, and the request had none or a wrong one."""

    code = "unauthorized"


class Forbidden(StackpprError):
    """The token's role does not allow this request."""

    code = "forbidden"


class Conflict(StackpprError):
    """The graph is being rebuilt or replaced."""

    code = "conflict"


class TooLarge(StackpprError):
    """The request or its answer is past one of the server's limits."""

    code = "too_large"


class Unavailable(StackpprError):
    """The server is busy, starting or cut off from its log, even after the retries."""

    code = "unavailable"


class ConnectionFailed(Unavailable, ConnectionError):
    """No answer came, even after the retries."""

    code = "connection_failed"


class Timeout(StackpprError, TimeoutError):
    """The request ran past the client's or the server's time limit."""

    code = "timeout"


class ServerError(StackpprError):
    """The server, its disk or its data has a fault."""


class JobFailed(StackpprError):
    """A rebuild failed. The old index goes on serving."""

    code = "job_failed"


BY_CODE: dict[str, type[StackpprError]] = {
    "unauthorized": Unauthorized,
    "forbidden": Forbidden,
    "not_found": NotFound,
    "method_not_allowed": NotFound,
    "unknown_graph": UnknownGraph,
    "unknown_job": NotFound,
    "unknown_node": UnknownNode,
    "conflict": Conflict,
    "too_large": TooLarge,
    "idempotency_key_reused": InvalidInput,
    "invalid_input": InvalidInput,
    "invalid_method": InvalidInput,
    "busy": Unavailable,
    "not_ready": Unavailable,
    "unavailable": Unavailable,
    "timeout": Timeout,
    "internal": ServerError,
    "damaged_data": ServerError,
    "disk_full": ServerError,
}

# The status decides for a proxy's own answers, and for codes that this client does not know.
BY_STATUS: dict[int | None, type[StackpprError]] = {
    401: Unauthorized,
    403: Forbidden,
    404: NotFound,
    409: Conflict,
    413: TooLarge,
    422: InvalidInput,
    429: Unavailable,
    502: Unavailable,
    503: Unavailable,
    504: Timeout,
}


def from_problem(problem: Mapping[str, Any], status: int | None = None) -> StackpprError:
    """Return the exception for the `error` object in a response."""
    kind = BY_CODE.get(problem.get("code", "")) or BY_STATUS.get(status, ServerError)
    error = kind(problem["message"])
    error.code = problem.get("code", kind.code)
    error.status = status
    if isinstance(error, UnknownNode):
        error.suggestions = problem.get("suggestions", [])
    return error
