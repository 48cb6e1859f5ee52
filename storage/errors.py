"""The errors of stored graphs. Each `code` is part of the public interface."""

import logging

from indexer.errors import DamagedData, StackpprError


class UnknownGraph(StackpprError):
    """The data directory has no graph of that name."""

    code = "unknown_graph"


class Conflict(StackpprError):
    """The request is sound, but something else is in its way."""

    code = "conflict"


class KeyReused(StackpprError):
    """An idempotency key came again, with other changes."""

    code = "idempotency_key_reused"


class DiskFull(StackpprError):
    """The disk, or the user's quota on it, has no room for a write."""

    code = "disk_full"


class Unavailable(StackpprError):
    """The work cannot be done now, but trying again later may succeed."""

    code = "unavailable"


class FilesChanged(Unavailable):
    """A mapped file was changed, so the index in memory is unsound and has to be loaded again."""


class Missing(DamagedData):
    """A stored file is gone."""


class LogGap(DamagedData):
    """The log lacks updates that were acknowledged."""

    def __init__(self, log: str, first: int, last: int) -> None:
        lost = f"update {first}" if first == last else f"updates {first} to {last}"
        super().__init__(
            f"{log} lacks {lost}: restore it, or accept the loss with `stackppr recover`"
        )


class LogLost(Unavailable):
    """The log has forgotten updates, but the reader has them all and may start a new log."""


def explained(error: Exception) -> StackpprError:
    """Return any exception as an error for the user, and log it if it is a bug.

    This is for work on one graph among many, whose failure must not stop the rest.
    """
    if isinstance(error, StackpprError):
        return error
    if isinstance(error, MemoryError):
        return Unavailable("there is not enough memory")
    if isinstance(error, OSError):
        return Unavailable(str(error))
    logging.getLogger("stackppr").error("work on a graph failed", exc_info=error)
    return StackpprError(f"internal error: {type(error).__name__}; the log has the details")
