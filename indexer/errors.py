"""Errors whose message is meant for the user. `code` is part of the public interface."""

from collections.abc import Sequence


class StackpprError(Exception):
    """The base of every error that is reported to the user."""

    code = "internal"


class InvalidInput(StackpprError):
    """A request, a setting or a file is not valid."""

    code = "invalid_input"


class InvalidMethod(InvalidInput):
    """The method that was named does not exist, or cannot answer this query."""

    code = "invalid_method"


class UnknownNode(StackpprError):
    """The graph has no node with that id."""

    code = "unknown_node"
    suggestions: Sequence[int | str] = ()  # ids that may have been meant


class TooLarge(StackpprError):
    """The work would pass a limit of size or memory."""

    code = "too_large"


class Cancelled(StackpprError):
    """The work was stopped, most often because its time ran out."""

    code = "timeout"


class DamagedData(StackpprError):
    """A stored file is missing, or is not what was written."""

    code = "damaged_data"
