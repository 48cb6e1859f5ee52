"""This module bounds a file's unpacked size, the sizes that it declares, and its memory."""

from collections import Counter
from collections.abc import Callable

from indexer import quotas
from indexer.cancel import NEVER, Cancel
from indexer.errors import TooLarge
from indexer.graph.graph import MAX_NODES

# These are peak bytes, which include numbering the ids and counting repeated edges.
EDGE_BYTES, TEXT_ID_BYTES = 32, 200
TYPE_BYTES, TIME_BYTES = 24, 16  # for each edge that has one
_NODE_BYTES = 256  # about what the index takes for a node that no edge pays for


class ReadLimits:
    """This class tracks one read against its limits. Each check also notices a cancellation."""

    def __init__(
        self,
        max_bytes: int | None = None,
        reserve: Callable[[int], object] | None = None,
        cancel: Cancel = NEVER,
    ) -> None:
        self._max_bytes = max_bytes
        self._on_reserve = reserve
        self._cancel = cancel
        self._reserved = 0
        self._streamed = Counter[object]()
        self._memory = quotas.memory_bytes()

    def check(self, size: int, what: str = "the file unpacks to") -> None:
        """Refuse a size that is over `max_bytes`. `what` starts the message."""
        self._cancel.check()
        if self._max_bytes is not None and size > self._max_bytes:
            raise TooLarge(f"{what} more than the limit of {self._max_bytes:,} bytes")

    def count(self, layer: object, size: int) -> None:
        """Add to the bytes that have passed through one layer of packing, and check the total."""
        self._streamed[layer] += size
        self.check(self._streamed[layer])

    def reserve(self, size: int, what: str = "reading the file would take") -> None:
        """Reserve memory that is about to be allocated, on top of what is reserved already."""
        self._cancel.check()
        self._reserved += size
        if self._reserved > self._memory:
            raise TooLarge(f"{what} more than this machine's memory")
        if self._on_reserve:
            self._on_reserve(self._reserved)

    def check_nodes(self, nodes: int, entries: int) -> None:
        """Check a declared number of nodes, since a few bytes can declare billions."""
        if nodes > MAX_NODES:
            raise TooLarge(f"the file declares {nodes:,} nodes; a graph holds {MAX_NODES:,}")
        what = f"the file declares {nodes:,} nodes, which would take"
        size = max(nodes - 2 * entries, 0) * _NODE_BYTES
        self.check(size, what)
        self.reserve(size, what)
