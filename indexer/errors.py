"""Errors whose message is meant for the user. `code` is part of the public interface."""


class StackpprError(Exception):
    code = "internal"


class InvalidInput(StackpprError):
    code = "invalid_input"


class InvalidMethod(InvalidInput):
    code = "invalid_method"


class UnknownNode(StackpprError):
    code = "unknown_node"


class TooLarge(StackpprError):
    code = "too_large"


class Cancelled(StackpprError):
    code = "timeout"


class DamagedData(StackpprError):
    code = "damaged_data"
