"""How large a file may be once unpacked, and how large it may claim to be."""

import os
from dataclasses import dataclass

from stackppr_server.indexer.errors import TooLarge
from stackppr_server.indexer.graph import MAX_NODES

_NODE_BYTES = 256  # about what the index takes for a node that no edge pays for


@dataclass(frozen=True)
class Limit:
    max_bytes: int | None

    def check_streamed(self, size: int) -> None:
        """For bytes that pass through and are not kept."""
        if self.max_bytes is not None:
            self.check(size)

    def check(self, size: int, what: str = "the file unpacks to") -> None:
        """For bytes that must be held. With no limit given, the machine's memory is one."""
        if self.max_bytes is not None and size > self.max_bytes:
            raise TooLarge(f"{what} more than the limit of {self.max_bytes:,} bytes")
        if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf(
            "SC_PAGE_SIZE"
        ):
            raise TooLarge(f"{what} more than this machine's memory")

    def check_nodes(self, nodes: int, entries: int) -> None:
        """A few bytes can declare billions of isolated nodes."""
        if nodes > MAX_NODES:
            raise TooLarge(f"the file declares {nodes:,} nodes; a graph holds {MAX_NODES:,}")
        isolated = nodes - 2 * entries
        self.check(isolated * _NODE_BYTES, f"the file declares {nodes:,} nodes, which would take")
