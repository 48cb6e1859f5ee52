"""Estimates the memory that an answer takes until it is sent: its arrays and their encoding."""

import numpy as np

from app.http.protocol.formats import Fields, write_json
from app.service.kinds.base import FEW_IDS, STRING_BYTES, Context, Footprint
from app.service.kinds.fields import RaggedRows
from indexer.compiler.kernel import Array

_ARRAYS = np.ndarray, RaggedRows
_COPIES = 2  # of an encoding: the buffer as it grows, and the bytes that are made of it
_NPZ_TEXT_COPIES = 4  # text is first written as JSON, and then into the archive
_JSON_NUMBER = 24  # characters of a double, with its comma
_ROW = 3 * 128  # the view that JSON takes of each of `RaggedRows`, with its list if it holds text


def expected(need: Footprint, context: Context, binary: bool) -> int:
    """Estimate a query's peak bytes before it runs. Each score may come with an error and an id."""
    if need.scores > context.limits.max_results:
        return 0  # it will be refused at once, and by the name of that limit
    name = _number(binary)
    if need.names > FEW_IDS and not context.ids.integer:
        name = _text_bytes(1, context.id_length, binary)
    return need.scratch + 2 * need.scores * _number(binary) + need.names * name


def measured(answer: Fields, binary: bool) -> int:
    """Return the bytes that a finished answer and its encoding take."""
    total = 0
    for value in answer.values():
        if isinstance(value, RaggedRows):
            cells = len(value.counts) * int(value.counts.max(initial=0)) if binary else 0
            total += _ROW * len(value.counts) + cells * _number(binary)
            value = value.flat
        if isinstance(value, np.ndarray):
            text = value.dtype.hasobject and value.size > FEW_IDS
            total += _text(value, binary) if text else value.size * _number(binary)
    return total


def scores(answer: Fields) -> int:
    """Return the size of an answer's largest array, which is what --max-results limits."""
    sizes = [value.size for value in answer.values() if isinstance(value, _ARRAYS)]
    return max(sizes, default=0)


def _number(binary: bool) -> int:
    return 8 + _COPIES * (8 if binary else _JSON_NUMBER)


def _text_bytes(count: int, length: int, binary: bool) -> int:
    return STRING_BYTES * count + (1 + (_NPZ_TEXT_COPIES if binary else _COPIES)) * length


def _text(ids: Array, binary: bool) -> int:
    """Measure text ids by encoding a few at a time, since one long id may fill every row."""
    parts = (ids[first : first + 16 * FEW_IDS] for first in range(0, len(ids), 16 * FEW_IDS))
    return _text_bytes(len(ids), sum(len(write_json(part)) for part in parts), binary)
