"""Maps errors to HTTP statuses, and defines the JSON body of an error response."""

import errno
import logging
from typing import Any

from pydantic import BaseModel, Field

from app.service.memory import Busy
from indexer.errors import StackpprError, UnknownNode

log = logging.getLogger("stackppr")

STATUSES = {
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "unknown_graph": 404,
    "unknown_job": 404,
    "unknown_node": 404,
    "method_not_allowed": 405,
    "conflict": 409,
    "too_large": 413,
    "idempotency_key_reused": 422,
    "invalid_input": 422,
    "invalid_method": 422,
    "internal": 500,
    "busy": 503,
    "damaged_data": 503,
    "not_ready": 503,
    "timeout": 503,
    "unavailable": 503,
    "disk_full": 507,
}


class Unauthorized(StackpprError):
    """The request has no token, or a wrong one."""

    code = "unauthorized"


class Forbidden(StackpprError):
    """The caller may not make this request."""

    code = "forbidden"


class NotReady(StackpprError):
    """The server cannot answer yet."""

    code = "not_ready"


class Problem(BaseModel):
    """Describes one error."""

    code: str = Field(description="Stable, for programs.")
    message: str = Field(description="Names the field or node at fault.")
    suggestions: list[int | str] = Field([], description="Ids like the first unknown one, if any.")


class Failure(BaseModel):
    """Every error response has this body."""

    error: Problem


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Describe these statuses, with the error codes of each, for the OpenAPI document."""
    return {
        status: {
            "model": Failure,
            "description": ", ".join(code for code in STATUSES if STATUSES[code] == status),
        }
        for status in statuses
    }


def failure(code: str, message: str) -> dict[str, Any]:
    """Return the body of an error response."""
    # A message may quote input that is not valid text, which JSON cannot carry.
    return {"error": {"code": code, "message": message.encode(errors="backslashreplace").decode()}}


def _exhausted(error: Exception) -> str | None:
    """Name the resource whose lack caused this error, or return None."""
    if isinstance(error, MemoryError):
        return "memory"
    if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        return "thread"
    if isinstance(error, OSError) and error.errno:
        return {errno.ENOMEM: "memory", errno.EMFILE: "file descriptor"}.get(error.errno)
    return None


def describe_error(error: Exception) -> tuple[int, dict[str, Any]]:
    """Return the status and the body for an error. A bug is logged, and not shown."""
    if lacking := _exhausted(error):
        error = Busy(f"the server has no {lacking} left for this request")
    if not isinstance(error, StackpprError):
        log.error("a request failed", exc_info=error)
        return 500, failure("internal", "internal error: the server's log has the details")
    codes = (getattr(parent, "code", None) for parent in type(error).__mro__)
    status = next(STATUSES[code] for code in codes if code in STATUSES)
    body = failure(error.code, str(error))
    if isinstance(error, UnknownNode) and error.suggestions:
        body["error"]["suggestions"] = error.suggestions
    return status, body
