"""How large a file may be once unpacked, how large it may claim to be, and the memory it takes."""

from collections import Counter
from collections.abc import Callable

from indexer import quotas
from indexer.cancel import NEVER, Cancel
from indexer.errors import TooLarge
from indexer.graph.graph import MAX_NODES

# Peaks, with the numbering of ids and the count of repeats.
EDGE_BYTES, TEXT_ID_BYTES = 32, 200
_NODE_BYTES = 256  # about what the index takes for a node that no edge pays for


class ReadLimits:
    def __init__(
        self,
        max_bytes: int | None = None,
        reserve: Callable[[int], object] | None = None,
        cancel: Cancel = NEVER,
    ) -> None:
        self._max_bytes, self._on_reserve, self._cancel = max_bytes, reserve, cancel
        self._reserved, self._streamed = 0, Counter[object]()
        self._memory = quotas.memory_bytes()

    def check(self, size: int, what: str = "the file unpacks to") -> None:
        self._cancel.check()
        if self._max_bytes is not None and size > self._max_bytes:
            raise TooLarge(f"{what} more than the limit of {self._max_bytes:,} bytes")

    def count(self, layer: object, size: int) -> None:
        """Bytes that pass through one layer of packing. They add up over the parts of a file."""
        self._streamed[layer] += size
        self.check(self._streamed[layer])

    def reserve(self, size: int, what: str = "reading the file would take") -> None:
        """Memory that is about to be used, on top of what is."""
        self._cancel.check()
        self._reserved += size
        if self._reserved > self._memory:
            raise TooLarge(f"{what} more than this machine's memory")
        if self._on_reserve:
            self._on_reserve(self._reserved)

    def check_nodes(self, nodes: int, entries: int) -> None:
        """A few bytes can declare billions of isolated nodes."""
        if nodes > MAX_NODES:
            raise TooLarge(f"the file declares {nodes:,} nodes; a graph holds {MAX_NODES:,}")
        what = f"the file declares {nodes:,} nodes, which would take"
        size = max(nodes - 2 * entries, 0) * _NODE_BYTES
        self.check(size, what)
        self.reserve(size, what)
