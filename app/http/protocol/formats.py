"""Decodes requests and encodes answers as JSON, `.npz` and `.npy`.

A request or an answer is a dict of fields, and a field may be an array. In `.npz` each array is a
member, an array of strings is a JSON list in the member `<name>_json`, and the other fields share
one JSON member. Rows of different lengths are lists in JSON, and a padded matrix in `.npz`. Sizes
are checked before memory is spent.
"""

import codecs
import io
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np
import orjson
from numpy.lib import format as npy

from app.service import memory
from app.service.kinds.fields import Fields, RaggedRows
from app.service.kinds.id_lists import RepeatedIds, read_ids
from indexer.compiler.kernel import Array
from indexer.errors import InvalidInput, TooLarge

JSON, NPZ, NPY = "application/json", "application/x-npz", "application/x-npy"
MAX_NESTING = 32
MAX_CONTAINERS = 5_000_000  # lists and objects: each takes 25 times the memory of its text
MAX_MEMBERS = 16

_TEXT = ("_json.npy", "query.npy")  # members that take many times their size once parsed
_OFTEN_REPEATED = ("seed_nodes_json", "among_json", "exclude_json")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ESCAPE = re.compile(rb'\\[\\"]')


def read_json(body: bytes, what: str = "the body") -> Any:
    """Parse JSON within the limits on nesting. `what` names the input in errors."""
    _check_nesting(body, what)
    try:
        return orjson.loads(body.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        near = error.doc[max(error.pos - 30, 0) : error.pos + 20]
        raise InvalidInput(f"{what} is not valid JSON: {error}, near {near!r}") from None


def read_object(body: bytes, what: str = "the body") -> Fields:
    """Parse a JSON object. An empty body counts as an empty object."""
    fields = read_json(body, what) if body else {}
    if not isinstance(fields, dict):
        raise InvalidInput(f"{what} must be a JSON object")
    return fields


def _check_nesting(body: bytes, what: str) -> None:
    """Refuse JSON that is too deep or has too many containers, without parsing it."""
    flat = body.find(b"[", 1) < 0 and body.find(b"{", 1) < 0  # far quicker than counting
    if flat or body.count(b"[") + body.count(b"{") <= MAX_NESTING:
        return
    marks = np.frombuffer(_ESCAPE.sub(b"", body).translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    if np.count_nonzero(opens) > MAX_CONTAINERS:
        raise TooLarge(f"{what} has more than {MAX_CONTAINERS:,} lists and objects")
    depth = np.cumsum(opens[: 2 * MAX_CONTAINERS].astype(np.int8) * 2 - 1, dtype=np.int32)
    if depth.max(initial=0) > MAX_NESTING:
        raise TooLarge(f"{what} is nested more than {MAX_NESTING} levels deep")


def _plain(value: Any) -> Any:
    """Convert what orjson cannot write: ragged rows, arrays of strings and strided arrays."""
    if isinstance(value, np.ndarray) and not (value.dtype.hasobject or value.flags.c_contiguous):
        return np.ascontiguousarray(value)
    if isinstance(value, np.ndarray | RaggedRows):
        return value.tolist()
    if isinstance(value, RepeatedIds):
        return value.ids
    raise TypeError(f"{type(value).__name__} has no JSON form")


def write_json(value: Any) -> bytes:
    """Encode a value, which may hold arrays, as JSON."""
    return orjson.dumps(value, _plain, orjson.OPT_SERIALIZE_NUMPY)


def read_npy(data: bytes, what: str = "the body") -> Array:
    """Return the array in a `.npy` file, as a read-only view of `data`.

    Nothing is allocated, so a header cannot claim more memory than the bytes fill.
    """
    stream = io.BytesIO(data)
    try:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        if dtype.kind not in "biuf":
            raise InvalidInput(f"{what} must hold numbers, not {dtype}")
        held = len(data) - stream.tell()
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != held:
            raise InvalidInput(f"{what} declares the shape {shape}, but holds {held:,} bytes")
        array = np.frombuffer(data, dtype, offset=stream.tell())
        array = array.reshape(shape, order="F" if fortran else "C")
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError) as error:
        raise InvalidInput(f"{what} is not a .npy array: {str(error)[:200]}") from None
    return array.astype(dtype.newbyteorder("="), copy=False)


def write_npy(array: Array) -> bytes:
    """Encode an array as a `.npy` file."""
    stream = io.BytesIO()
    npy.write_array(stream, array, allow_pickle=False)
    return stream.getvalue()


def read_npz(body: bytes, rest: str, max_bytes: float = math.inf) -> Fields:
    """Decode an archive into fields. `rest` names the member with the fields that are no arrays."""
    members = _unzip(body, max_bytes)
    arrays = {name: read_npy(data, f"the member {name!r}") for name, data in members.items()}
    fields = read_object(arrays.pop(rest).tobytes(), rest) if rest in arrays else {}
    for member, array in arrays.items():
        if (name := member.removesuffix("_json")) in fields:
            raise InvalidInput(f"{name} is given twice")
        if name == member:
            fields[name] = array
        elif member in _OFTEN_REPEATED:
            fields[name] = read_ids(array.tobytes(), partial(read_json, what=member))
        else:
            fields[name] = read_json(array.tobytes(), member)
    return fields


def _unzip(body: bytes, max_bytes: float) -> dict[str, bytes]:
    """Return an archive's members by name, after checking their count and their unpacked size."""
    # Counted first, since zipfile lists every entry as it opens the archive.
    if body.count(b"PK\x01\x02") > MAX_MEMBERS + 1000:
        raise TooLarge(f"a .npz body has at most {MAX_MEMBERS} members")
    try:
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            entries = archive.infolist()
            if len(entries) > MAX_MEMBERS:
                raise TooLarge(f"a .npz body has at most {MAX_MEMBERS} members")
            if sum(entry.file_size for entry in entries) > max_bytes:
                raise TooLarge(
                    f"the body unpacks to more than {max_bytes:,} bytes (the server's --max-body)"
                )
            parsed = sum(e.file_size * (16 if e.filename.endswith(_TEXT) else 2) for e in entries)
            memory.request.get().grow(parsed, "this request's body, unpacked")
            # Only for these two does zipfile unpack no more than it is asked for.
            if {e.compress_type for e in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise InvalidInput("the members of a .npz body must be stored or deflated")
            return {
                entry.filename.removesuffix(".npy")[:80]: archive.open(entry).read(entry.file_size)
                for entry in entries
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InvalidInput(f"the body is not a .npz archive: {str(error)[:200]}") from None


def write_npz(fields: Mapping[str, Any], rest: str) -> bytes:
    """Encode fields as an archive. Those that are no arrays go into the member `rest`."""
    arrays = {k: value for k, value in fields.items() if isinstance(value, np.ndarray | RaggedRows)}
    members: Fields = {rest: _as_member({k: v for k, v in fields.items() if k not in arrays})}
    for name, array in arrays.items():
        if (array.flat if isinstance(array, RaggedRows) else array).dtype.hasobject:
            members[f"{name}_json"] = _as_member(array)
        else:
            members[name] = array.padded() if isinstance(array, RaggedRows) else array
    stream = io.BytesIO()
    np.savez(stream, **members)
    return stream.getvalue()


def _as_member(value: Any) -> Array:
    return np.frombuffer(write_json(value), np.uint8)
