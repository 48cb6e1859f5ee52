"""Keeps the weight that each type of edge has between two nodes."""

from collections.abc import Collection

from indexer.errors import InvalidInput, TooLarge
from indexer.graph.nodes import NOT_TEXT, shown

MAX_TYPES = 4096  # the type "" counts as one, whether or not an edge has it
MAX_TYPE_LENGTH = 512
TYPE_BITS = 16
TYPE_MASK = 2**TYPE_BITS - 1


def check_type_names(names: Collection[str], field: str = "type") -> None:
    """Refuse distinct type names that are too many for one graph, too long, or not valid text."""
    count = len({"", *names})
    if count > MAX_TYPES:
        raise TooLarge(f"{field}: a graph holds at most {MAX_TYPES:,} edge types, not {count:,}")
    for name in names:
        if len(name) > MAX_TYPE_LENGTH or NOT_TEXT.search(name):
            raise InvalidInput(
                f"{field}: an edge type is valid text of up to {MAX_TYPE_LENGTH} characters, "
                f"without NUL, not {shown([name])}"
            )
