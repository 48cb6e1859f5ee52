"""Encodes update requests as entries of the log, and decodes those of every format.

docs/format.md describes the encodings.
"""

import json
import random
import time
import zlib
from typing import Any

import orjson

from indexer.updates.changes import EDGE_FIELDS, NO_EDGES, Changes, CheckedChanges, EdgeColumns
from storage.logs.receipts import digest


class Entry:
    """Holds one update request, in the user's node ids."""

    __slots__ = "_body", "_digest", "_json", "arrival", "changes", "key"

    def __init__(self, changes: Changes, key: bytes | None = None) -> None:
        self.changes = changes
        self.key = key  # the digest of its idempotency key
        self.arrival = time.time()
        self._json: bytes | None = None
        self._digest: bytes | None = None
        self._body: bytes | None = None  # all that follows the checksum

    @property
    def digest(self) -> bytes:
        """The digest of the changes as they were asked for, by which a retry is recognised."""
        if self._digest is None:
            self._digest = digest(self._changes_json())
        return self._digest

    def legacy_digest(self) -> bytes:
        """Return the digest that formats 1 and 2 gave these changes, and keep in their receipts."""
        changes = self.changes
        parts: list[Any] = [list(changes.delete), list(changes.insert)]
        later = [changes.delete_nodes, list(changes.add), changes.unlabel, changes.label]
        if any(later):
            parts += later
        return digest(_standard_json(parts))

    def resolved_as(self, changes: CheckedChanges) -> "Entry":
        """Return the entry to log, given this request with its ids in full and its time."""
        if changes is self.changes.checked():
            return self
        entry = Entry(changes, self.key)
        entry._digest = self.digest if self.key else None
        return entry

    def _changes_json(self) -> bytes:
        """Return the changes as JSON, which does not depend on the order of their labels."""
        if self._json is None:
            self._json = _encode_changes(self.changes.checked())
        return self._json

    def encoded(self, version: int) -> bytes:
        """Return the line that stores this entry as `version`. A decoded entry keeps its form."""
        if self._body is None:
            # The nonce lets a writer that got no answer recognise its own entry.
            nonce = random.getrandbits(64)
            key = f"{self.key.hex()}:{self.digest.hex()}" if self.key else "-"
            self._body = f"{nonce:016x} {key} ".encode() + self._changes_json()
        return b"%08x %b" % (_checksum(self._body, version), self._body)

    @classmethod
    def decode(cls, encoded: bytes, version: int | None) -> "Entry | None":
        """Return the entry that a line stores, or None if its checksum is wrong.

        `version` is None for a log of format 1, whose checksums do not cover the version.
        """
        checksum, _, body = encoded.partition(b" ")
        if checksum != b"%08x" % _checksum(body, version):
            return None
        _, digests, text = body.split(b" ", 2)
        key, _, changes_digest = digests.decode().strip("-").partition(":")
        fields = json.loads(text.decode(errors="surrogatepass"))
        is_legacy = isinstance(fields, list)
        changes = Changes(*fields) if is_legacy else _decode_changes(fields)
        entry = cls(changes, bytes.fromhex(key) or None)
        entry._body = body
        if key:
            entry._digest = entry.legacy_digest() if is_legacy else bytes.fromhex(changes_digest)
        return entry


def _encode_changes(changes: CheckedChanges) -> bytes:
    fields: dict[str, Any] = {}
    for name in EDGE_FIELDS:
        edges = getattr(changes, name)
        if edges.sources:
            fields[name] = edges.sources, edges.targets, edges.weights, edges.types
    for name in ("delete_nodes", "unlabel", "label"):
        if listed := getattr(changes, name):
            fields[name] = listed
    if changes.time is not None:
        fields["time"] = changes.time
    try:
        return orjson.dumps(fields, dict, orjson.OPT_SORT_KEYS)
    except orjson.JSONEncodeError:  # an id that is a long integer, or text with a lone surrogate
        # Escaped, two adjacent surrogates would be read back as one character.
        return _standard_json(fields, ensure_ascii=False)


def _standard_json(value: Any, ensure_ascii: bool = True) -> bytes:
    text = json.dumps(
        value, separators=(",", ":"), sort_keys=True, default=dict, ensure_ascii=ensure_ascii
    )
    return text.encode(errors="surrogatepass")


def _decode_changes(fields: dict[str, Any]) -> CheckedChanges:
    for name in EDGE_FIELDS:
        fields[name] = EdgeColumns(*fields[name]) if name in fields else NO_EDGES
    return CheckedChanges(**fields)


def _checksum(body: bytes, version: int | None) -> int:
    return zlib.crc32(body, 0 if version is None else zlib.crc32(b"%d " % version))
