"""A hash table from ids to node numbers, with linear probing.

A slot holds a node number plus one, and a search compares the id that is stored for that node. So
nothing is ever taken out of the table: the slot of a deleted node just stops matching. Integer ids
that count up from `base` are found by subtraction, and take no slot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from indexer.compiler.kernel import Array, between, inline, kernel, prefetch
from indexer.draws import mix

LENGTH_BITS = 16  # 4,096 characters take at most 2¹⁴ bytes
LENGTH_MASK = 2**LENGTH_BITS - 1
_AHEAD = 8  # how many ids ahead each stage of a search prefetches for the next stage


class IdTable(NamedTuple):
    """Holds the ids and their hash table, in the form that kernels read."""

    keys: Array  # int64 [node]: an integer id, or a text's first byte · 2¹⁶ + its length
    text: Array  # uint8: UTF-8; empty when ids are integers
    hole: Array  # uint8 [node]: 1 if the node has been deleted
    slots: Array  # uint32, a power of two of them, never all taken
    base: int  # the integer id of node 0
    salt: int  # random, so that no list of ids is slow every time


def _word_at(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
        address = builder.bitcast(builder.gep(data, [offset]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return types.int64(array, index), generate


# word_at(bytes, index) is the int64 that begins at any byte. All eight must be in the array.
word_at: Callable[[Array, int], int] = intrinsic(_word_at)


@inline
def _counted_node(table: IdTable, key: int, count: int) -> int:
    """Return the node whose integer id is `key` if its number is `key − base`, or else −1."""
    node = key - table.base
    return node if 0 <= node < count and table.keys[node] == key and not table.hole[node] else -1


@inline
def _hash_text(salt: int, text: Array, start: int, stop: int) -> int:
    """Hash text eight bytes at a time. The last word may overlap the one before."""
    state = mix(np.uint64(salt), stop - start)
    last = 0
    for place in range(start, stop - 8, 8):
        state = mix(state, word_at(text, place))
    if stop - start >= 8:
        last = word_at(text, stop - 8)
    else:
        for place in between(start, stop):
            last = last << 8 | text[place]
    return int(np.int64(state)) ^ last


@inline
def _first_slot(table: IdTable, key: int) -> int:
    return int(np.int64(mix(np.uint64(table.salt), key)) & (len(table.slots) - 1))


@inline
def _has_text(table: IdTable, node: int, text: Array, start: int, stop: int) -> bool:
    """Return whether the node's id is `text[start:stop]`."""
    key = table.keys[node]
    if key & LENGTH_MASK != stop - start or table.hole[node]:
        return False
    shift = (key >> LENGTH_BITS) - start
    differing = 0
    if stop - start < 8:
        for place in range(start, stop):
            differing |= text[place] ^ table.text[place + shift]
        return differing == 0
    for place in range(start, stop, 8):
        first = min(place, stop - 8)
        differing |= word_at(text, first) ^ word_at(table.text, first + shift)
    return differing == 0


@kernel
def enter(table: IdTable, nodes: Array, count: int, counting: bool) -> int:
    """Give a slot to each of `nodes` that needs one, and return how many did.

    With `counting`, they are only counted.
    """
    entered = 0
    for node in nodes:
        key = table.keys[node]
        if len(table.text) == 0 and _counted_node(table, key, count) == node:
            continue
        entered += 1
        if counting:
            continue
        if len(table.text):
            start = key >> LENGTH_BITS
            key = _hash_text(table.salt, table.text, start, start + (key & LENGTH_MASK))
        slot = _first_slot(table, key)
        while table.slots[slot]:
            slot = (slot + 1) & (len(table.slots) - 1)
        table.slots[slot] = node + 1
    return entered


@kernel
def find_integers(table: IdTable, count: int, found: Array) -> None:
    """Replace each id in `found` by its node, or by −1."""
    for place, key in enumerate(found):
        found[place] = _counted_node(table, key, count)
        slot = _first_slot(table, key)
        while found[place] < 0 and table.slots[slot]:
            node = np.int64(table.slots[slot]) - 1
            if table.keys[node] == key and not table.hole[node]:
                found[place] = node
            slot = (slot + 1) & (len(table.slots) - 1)


@kernel
def find_texts(table: IdTable, text: Array, ends: Array, found: Array) -> None:
    """Write the node of each text id to `found`, or −1 if there is none.

    `text` holds the ids, each ended by the NUL at its position in `ends`.
    """
    start = 0
    for place, stop in enumerate(ends):
        found[place] = _first_slot(table, _hash_text(table.salt, text, start, stop))
        start = stop + 1
    start = 0
    for place, stop in enumerate(ends):
        if place + 3 * _AHEAD < len(ends):
            prefetch(table.slots, found[place + 3 * _AHEAD])
            prefetch(table.keys, table.slots[found[place + 2 * _AHEAD]] - 1)
            coming = max(int(np.int64(table.slots[found[place + _AHEAD]])) - 1, 0)
            prefetch(table.text, table.keys[coming] >> LENGTH_BITS)
        slot = np.int64(found[place])
        found[place] = -1
        while found[place] < 0 and table.slots[slot]:
            node = np.int64(table.slots[slot]) - 1
            if _has_text(table, int(node), text, start, stop):
                found[place] = node
            slot = (slot + 1) & (len(table.slots) - 1)
        start = stop + 1


@kernel
def gather_texts(keys: Array, text: Array, out: Array) -> None:
    """Write the texts of `keys` one after another, each ended by a NUL."""
    end = 0
    for key in keys:
        start = key >> LENGTH_BITS
        for place in between(start, start + (key & LENGTH_MASK)):
            out[np.uint64(end)] = text[place]
            end += 1
        out[end] = 0
        end += 1
