"""Receipts record what recent updates answered, so that a retry gets the same answer.

Receipts are part of a graph's state: replaying the log recreates them, and snapshots keep them.
"""

import hashlib
import struct
import sys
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
_NO_RECORDS = np.empty((0, RECORD), np.uint8)
_MOST_UNPACKED = 16_384


class Receipt(NamedTuple):
    """The answer to an update."""

    version: int
    counts: UpdateCounts
    replayed: bool = False  # the update had been applied before, and was not applied again


def digest(content: bytes) -> bytes:
    """Hash an idempotency key, or an update's changes."""
    return hashlib.blake2b(content, digest_size=_DIGEST).digest()


class Receipts:
    """The latest `KEPT` receipts. Keys and changes are known by their digests.

    Most of them lie in one array, as a snapshot stores them, so loading and saving make no objects.
    The newest wait in a dict until there are enough to be worth adding to that array.
    """

    def __init__(self, packed: Array | None = None) -> None:
        """`packed` is uint8 [receipt, byte]. Counts that a shorter record lacks are 0."""
        if packed is None:
            packed = _NO_RECORDS
        self._older = packed if packed.shape[1] == RECORD else grown(packed, RECORD, axis=1)
        self._sorted: tuple[Array, Array] | None = None  # its keys' first 8 bytes, and their places
        self._newest: dict[bytes, bytes] = {}

    def __len__(self) -> int:
        return min(len(self._older) + len(self._newest), KEPT)

    def packed(self) -> Array:
        """Give the receipts as fixed-size records, oldest first, in an array that never changes."""
        if self._newest:
            joined = b"".join(map(b"".join, self._newest.items()))
            newest = np.frombuffer(joined, np.uint8).reshape(-1, RECORD)
            self._older = np.concatenate([self._older, newest])[-KEPT:]
            self._sorted, self._newest = None, {}
        return self._older

    def find(self, key: bytes, changes: bytes) -> Receipt | None:
        """Give a key's receipt, if it has one. Raises `KeyReused` if that is for other changes."""
        if (value := self._newest.get(key) or self._find_older(key)) is None:
            return None
        first_changes, version, *counts = _VALUE.unpack(value)
        if first_changes != changes:
            raise KeyReused(
                f"this Idempotency-Key was used for other changes, applied as version {version}"
            )
        return Receipt(version, UpdateCounts(*counts), replayed=True)

    def add(self, key: bytes, changes: bytes, receipt: Receipt) -> None:
        """Record a receipt, among those of a group that `extend` will take."""
        self._newest[key] = _VALUE.pack(changes, receipt.version, *receipt.counts)

    def extend(self, later: "Receipts") -> None:
        """Take over the receipts that were added to `later`, and forget the oldest."""
        self._newest.update(later._newest)
        if len(self._newest) >= min(_MOST_UNPACKED, KEPT):
            self.packed()

    def _find_older(self, key: bytes) -> bytes | None:
        if not len(self._older):
            return None
        if self._sorted is None:
            prefixes = self._older[:, :8].copy().view(np.int64).ravel()
            order = prefixes.argsort()
            self._sorted = prefixes[order], order
        prefixes, order = self._sorted
        prefix = int.from_bytes(key[:8], sys.byteorder, signed=True)
        forgotten = len(self._older) + len(self._newest) - KEPT
        at = int(prefixes.searchsorted(prefix))
        while at < len(order) and prefixes[at] == prefix:
            record = self._older[order[at]].tobytes()
            if order[at] >= forgotten and record.startswith(key):
                return record[_DIGEST:]
            at += 1
        return None
