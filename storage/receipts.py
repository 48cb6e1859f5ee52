"""What recent updates answered, by idempotency key, so that a retry gets the same answer.

Receipts are part of a graph's state: replaying the log recreates them, and snapshots keep them.
"""

import hashlib
import struct
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from stackppr_server.indexer.kernel import Array
from stackppr_server.indexer.updates import UpdateCounts
from stackppr_server.storage.errors import KeyReused

KEPT = 100_000

_DIGEST = 16
_VALUE = struct.Struct(f"<{_DIGEST}s6q")  # the changes' digest, the version and five counts
_RECORD = _DIGEST + _VALUE.size


class Receipt(NamedTuple):
    version: int
    counts: UpdateCounts
    replayed: bool = False  # the update had been applied before, and was not applied again


def digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=_DIGEST).digest()


class Receipts:
    """Keys and changes are known by their digests."""

    def __init__(self, packed: Array | None = None) -> None:
        records = b"" if packed is None else packed.tobytes()
        self._values = OrderedDict(
            (records[at : at + _DIGEST], records[at + _DIGEST : at + _RECORD])
            for at in range(0, len(records), _RECORD)
        )

    def packed(self) -> Array:
        """Fixed-size records, oldest first."""
        return np.frombuffer(b"".join(map(b"".join, self._values.items())), np.uint8)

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
        if len(self._values) > KEPT:
            self._values.popitem(last=False)
