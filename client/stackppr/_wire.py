"""Encodes requests and decodes answers, as JSON or as `.npz` archives.

In an archive each array is a member, and all other fields share one member of JSON.
"""

import io
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import httpx
import numpy as np

from stackppr._errors import InvalidInput, ServerError
from stackppr._id_lists import EncodedIds

JSON, NPZ = "application/json", "application/x-npz"
LONG = 256  # from here on, an array travels faster in binary

Fields = dict[str, Any]


def _plain(value: Any) -> Any:
    """Convert a value that `json` cannot write into a list or a dict."""
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars, and pandas
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return list(value)
    raise TypeError(f"cannot send {repr(value)[:80]}, a {type(value).__name__}")


def write_json(fields: Any) -> bytes:
    """Encode fields as JSON. An error names the field that cannot be encoded."""
    try:
        return json.dumps(fields, default=_plain, allow_nan=False, separators=(",", ":")).encode()
    except (TypeError, ValueError) as error:
        if isinstance(fields, dict) and len(fields) > 1:
            for name, value in fields.items():
                write_json({name: value})  # raises for the one at fault
        where = f"{next(iter(fields))}: " if isinstance(fields, dict) else ""
        why = "numbers must be finite" if "Out of range" in str(error) else error
        raise InvalidInput(f"{where}{why}") from None


def write_npz(arrays: Mapping[str, np.ndarray]) -> bytes:
    """Encode arrays as `.npz`. An array of strings becomes JSON in the member `<name>_json`."""
    members: Fields = {}
    for name, array in arrays.items():
        members |= {f"{name}_json": _strings(array)} if array.dtype == object else {name: array}
    stream = io.BytesIO()
    np.savez(stream, **members)
    return stream.getvalue()


def _strings(array: np.ndarray) -> np.ndarray:
    joined = join_strings(array.tolist())
    return _as_member(array) if joined is None else joined


def join_strings(values: list[Any]) -> np.ndarray | None:
    """Return the bytes of a JSON list by a join, which is much faster than `json`.

    Returns None unless all the values are text that needs no escaping.
    """
    with suppress(TypeError, UnicodeError):
        text = np.frombuffer(b'["%b"]' % '","'.join(values).encode(), np.uint8)
        special = (text < ord(" ")) | (text == ord('"')) | (text == ord("\\"))
        if np.count_nonzero(special) == 2 * len(values):
            return text
    return None


def _as_member(value: Any) -> np.ndarray:
    return np.frombuffer(write_json(value), np.uint8)


def write_query(fields: Fields) -> tuple[bytes, str]:
    """Return a query's body and media type: `.npz` if it has long arrays, and else JSON."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    rest = {name: value for name, value in fields.items() if name not in arrays}
    for name, value in fields.items():
        if isinstance(value, EncodedIds):
            arrays[f"{name}_json"] = np.frombuffer(rest.pop(name).json, np.uint8)
    if all(array.size < LONG for array in arrays.values()):
        return write_json(fields), JSON
    return write_npz({"query": _as_member(rest), **arrays}), NPZ


def read(response: httpx.Response) -> Fields:
    """Decode the fields of a successful response."""
    media_type = response.headers.get("content-type", "").partition(";")[0]
    if media_type == JSON:
        return json.loads(response.content)
    if media_type != NPZ:
        raise ServerError(f"this is not a stackppr server's answer: {response.text[:200]!r}")
    with np.load(io.BytesIO(response.content), allow_pickle=False) as archive:
        members = dict(archive)
    fields = json.loads(members.pop("meta").tobytes())
    for member, array in members.items():
        name = member.removesuffix("_json")
        fields[name] = array if name == member else json.loads(array.tobytes())
    return fields
