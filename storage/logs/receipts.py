"""What recent updates answered, by idempotency key, so that a retry gets the same answer.

Receipts are part of a graph's state: replaying the log recreates them, and snapshots keep them.
"""

import hashlib
import struct
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.rows import grown
from indexer.updates.plan import UpdateCounts
from storage.errors import KeyReused

KEPT = 100_000

_DIGEST = 16
_VALUE = struct.Struct(f"<{_DIGEST}s10q")  # the changes' digest, the version and nine counts
RECORD = _DIGEST + _VALUE.size


class Receipt(NamedTuple):
    version: int
    counts: UpdateCounts
    replayed: bool = False  # the update had been applied before, and was not applied again


def digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=_DIGEST).digest()


class Receipts:
    """Keys and changes are known by their digests."""

    def __init__(self, packed: Array | None = None) -> None:
        """`packed` is uint8 [receipt, byte]. Counts that a shorter record lacks are 0."""
        records = b"" if packed is None else grown(packed, RECORD, axis=1).tobytes()
        self._values = OrderedDict(
            (records[at : at + _DIGEST], records[at + _DIGEST : at + RECORD])
            for at in range(0, len(records), RECORD)
        )

    def __len__(self) -> int:
        return len(self._values)

    def packed(self) -> Array:
        """Fixed-size records, oldest first."""
        records = b"".join(map(b"".join, self._values.items()))
        return np.frombuffer(records, np.uint8).reshape(-1, RECORD)

    def find(self, key: bytes, changes: bytes) -> Receipt | None:
        if (value := self._values.get(key)) is None:
            return None
        first_changes, version, *counts = _VALUE.unpack(value)
        if first_changes != changes:
            raise KeyReused(
                f"this Idempotency-Key was used for other changes, applied as version {version}"
            )
        return Receipt(version, UpdateCounts(*counts), replayed=True)

    def add(self, key: bytes, changes: bytes, receipt: Receipt) -> None:
        self._values[key] = _VALUE.pack(changes, receipt.version, *receipt.counts)
        self._trim()

    def extend(self, later: "Receipts") -> None:
        self._values.update(later._values)
        self._trim()

    def _trim(self) -> None:
        while len(self._values) > KEPT:
            self._values.popitem(last=False)
