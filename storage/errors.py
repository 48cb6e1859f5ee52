"""What can go wrong with stored graphs. `code` is part of the public interface."""

import logging

from indexer.errors import DamagedData, StackpprError


class UnknownGraph(StackpprError):
    code = "unknown_graph"


class Conflict(StackpprError):
    """The request is sound, but something else is in its way."""

    code = "conflict"


class KeyReused(StackpprError):
    code = "idempotency_key_reused"


class DiskFull(StackpprError):
    code = "disk_full"


class Unavailable(StackpprError):
    """Trying again later may work."""

    code = "unavailable"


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
    """For work on one graph among many, whose failure must not stop the rest, whatever it is."""
    if isinstance(error, StackpprError):
        return error
    if isinstance(error, MemoryError):
        return Unavailable("there is not enough memory")
    if isinstance(error, OSError):
        return Unavailable(str(error))
    logging.getLogger("stackppr").error("work on a graph failed", exc_info=error)
    return StackpprError(f"internal error: {type(error).__name__}; the log has the details")
