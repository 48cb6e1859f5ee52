"""Finding nodes by a part of their id."""

from typing import Any

import numpy as np

from indexer.compiler.kernel import Array
from indexer.graph.nodes import NodeIds

_MOST_WORDS = 8  # each costs a pass over the ids that are left; the last word takes the rest
_PUNCTUATION = r"[^\pL\pN]+"


def search(ids: NodeIds, among: Array, text: str) -> Array:
    """Those of the node numbers `among` whose id holds each word of `text`, in any case.

    First comes the id itself, then itself in another case, then with other punctuation between its
    words, then ids that begin with the text, then the rest; each group in the order of `among`.
    """
    import pyarrow.compute as pc

    if "\0" in text:
        return among[:0]
    names, wanted = _names(ids).take(among), pc.utf8_lower(text).as_py()
    lowered = names if ids.integer else pc.utf8_lower(names)
    words = wanted.split(maxsplit=_MOST_WORDS - 1) or [wanted]
    for word in sorted(words, key=len, reverse=True):
        found = np.flatnonzero(pc.match_substring(lowered, word))
        among, names, lowered = among[found], names.take(found), lowered.take(found)
    end = "" if ids.integer else "\0"
    tests = [pc.starts_with(lowered, wanted)]
    if len(words) > 1:
        spelled = _PUNCTUATION.join(
            "".join(f"\\x{{{ord(letter):x}}}" for letter in word) for word in words
        )
        tests.append(pc.match_substring_regex(lowered, rf"^{spelled}\x00$"))
    tests += [pc.equal(lowered, wanted + end), pc.equal(names, text + end)]
    return among[np.lexsort([~np.asarray(test) for test in tests])]


def _names(ids: NodeIds) -> Any:
    """An Arrow array by node number, made without Python strings. Text ids keep their final NUL."""
    import pyarrow as pa

    keys, text = ids.packed()
    if ids.integer:
        return pa.array(keys).cast(pa.large_string())
    offsets = np.concatenate([[0], np.flatnonzero(text == 0) + 1])
    return pa.LargeStringArray.from_buffers(len(keys), pa.py_buffer(offsets), pa.py_buffer(text))
