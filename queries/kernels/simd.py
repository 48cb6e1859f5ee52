"""This module gives kernels SIMD vectors of floats, with a lane for each group of walks or query.

Numba does not vectorise a sum of rows that are gathered by index, so these functions emit the
vector instructions themselves. A *block* is a contiguous float32 or int32 array with a row for each
node, as wide as the vector. Vectors take +, −, * and abs; a number on the right stands for itself
in every lane.
"""

import mmap
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from indexer.compiler.kernel import Array, between, inline, prefetch
from indexer.graph.rows import Rows, read_on, row_has_weights

Vector = Any  # exists only inside a kernel

_WORD = ir.IntType(32)
_CACHE_LINE, _HUGE_PAGE = 64, 2**21
_CACHED = 3 * 2**19  # a block of up to this many floats stays in cache, and needs no prefetching
_WEIGHTS_AHEAD = 128  # arcs
_AHEAD = np.uint64(48)  # how many arcs ahead to prefetch: about the time a cache line takes


def aligned_zeros(count: int, dtype: type) -> Array:
    """Allocate 4-byte zeros so that no row spans two cache lines, on huge pages if large."""
    whole = 4 * count // _HUGE_PAGE * _HUGE_PAGE  # a last huge page would be partly wasted
    if not whole or not hasattr(mmap, "MADV_HUGEPAGE"):
        spare: Array = np.zeros(count + _CACHE_LINE // 4, dtype)
        return spare[-spare.ctypes.data % _CACHE_LINE // 4 :][:count]
    try:
        pages = mmap.mmap(-1, 4 * count + _HUGE_PAGE, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(str(error)) from None
    spare = np.frombuffer(pages, dtype)
    start = -spare.ctypes.data % _HUGE_PAGE
    with suppress(OSError):  # a system without them
        pages.madvise(mmap.MADV_HUGEPAGE, start, whole)
    return spare[start // 4 :][:count]


class _Lanes(types.Type):
    """Describes to numba a vector of `width` floats."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"lanes{width}")


def _floats(kind: _Lanes) -> Any:
    return ir.VectorType(ir.FloatType(), kind.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _floats(kind)))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, wanted: _Lanes) -> Any:
    """Emit code that puts a number in every lane. A vector is left as it is."""
    if isinstance(kind, _Lanes):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_floats(wanted)(None), scalar, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, wanted.width)(None))


def _row_address(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_value_type(kinds[0].dtype), kinds[2].width)
    row = context.cast(builder, arguments[1], kinds[1], types.intp)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


def _define(operation: Callable, build: Callable) -> None:
    """Teach numba a binary operator on vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        second = _broadcast(context, builder, arguments[1], signature.args[1], signature.args[0])
        return build(builder, arguments[0], second)

    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, _Lanes) else None)
    lower_builtin(operation, _Lanes, types.Any)(generate)


for _operations, _build in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub,), ir.IRBuilder.fsub),
    ((operator.mul,), ir.IRBuilder.fmul),
):
    for _operation in _operations:
        _define(_operation, _build)

type_callable(abs)(lambda _: lambda a: a if isinstance(a, _Lanes) else None)


def _llvm_function(builder: Any, name: str, kind: _Lanes, arguments: Any) -> Any:
    shape = ir.FunctionType(_floats(kind), [_floats(kind)])
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{kind.width}f32", fnty=shape)
    return builder.call(function, arguments)


@lower_builtin(abs, _Lanes)
def _absolute(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _llvm_function(builder, "fabs", signature.args[0], arguments)


@intrinsic
def floor(_: Any, values: Any) -> Any:
    """Round each lane down to a whole number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _llvm_function(builder, "floor", values, arguments)

    return values(values), generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any) -> Any:
    """`zeros(width)` returns a vector of zeros. The width must be a constant."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = _Lanes(width.literal_value)
    return kind(width), lambda *_: _floats(kind)(None)


@intrinsic
def load(_: Any, block: Any, row: Any, like: Any) -> Any:
    """`load(block, row, like)` returns a row, as a vector of the same width as `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_row_address(context, builder, signature.args, arguments), align=4)
        return builder.sitofp(values, _floats(like)) if block.dtype == types.int32 else values

    return like(block, row, like), generate


@intrinsic
def store(_: Any, block: Any, row: Any, values: Any) -> Any:
    """`store(block, row, values)` writes a vector to a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, stored = _row_address(context, builder, signature.args, arguments), arguments[2]
        if block.dtype == types.int32:
            stored = builder.fptosi(stored, ir.VectorType(_WORD, values.width))
        builder.store(stored, row, align=4)
        return context.get_dummy_value()

    return types.void(block, row, values), generate


@intrinsic
def lane(_: Any, values: Any, place: Any) -> Any:
    """`lane(values, place)` returns one lane, as a double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(builder.extract_element(*arguments), ir.DoubleType())

    return types.float64(values, place), generate


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`if_above(a, b, then, otherwise)` takes each lane from `then` if a > b in that lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        left, right, *choices = (_broadcast(context, builder, *pair, a) for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return a(a, b, then, otherwise), generate


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """`lanes_above(a, b)` returns an integer with a bit for each lane in which a > b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(a.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, b), generate


@intrinsic
def mean(_: Any, values: Any) -> Any:
    """`mean(values)` returns the mean of the lanes, as a double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, distance = arguments[0], values.width
        while distance := distance // 2:
            places = [place ^ distance for place in range(values.width)]
            partners = ir.VectorType(_WORD, values.width)(places)
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        total = builder.fpext(builder.extract_element(vector, _WORD(0)), ir.DoubleType())
        return builder.fmul(total, ir.DoubleType()(1 / values.width))

    return types.float64(values), generate


@inline
def _prefetch_ahead(rows: Rows, slot: np.uint64, block: Array, count: int) -> None:
    """Prefetch the block's rows for `count` later arcs, which may be those of the next nodes.

    A separate loop for this would cost a second branch that cannot be predicted.
    """
    first = min(slot + _AHEAD, np.uint64(len(rows.neighbour) - 4))
    for ahead in between(0, count):
        prefetch(block, np.int64(rows.neighbour[first + ahead]) * block.shape[1])


@inline
def pull(rows: Rows, node: int, block: Array, zero: Vector) -> Vector:
    """Return Σ weight · block[neighbour] over a node's row. Partial sums let additions overlap."""
    slot, one = np.uint64(rows.span[node, 0]), np.uint64(1)
    end, neighbour, two = slot + np.uint64(rows.span[node, 1]), rows.neighbour, one + one
    a = b = c = d = zero
    far = block.size > _CACHED and len(neighbour) > 4
    read_on(rows, slot)
    if slot == end:
        return zero
    # The last few arcs are taken without a branch on their number, which could not be foreseen.
    last = end - one
    if row_has_weights(rows, node):
        weight = rows.weight
        while slot + two + one < last:
            if far:
                _prefetch_ahead(rows, slot, block, 4)
            prefetch(weight, int(np.int64(slot)) + _WEIGHTS_AHEAD)
            a += load(block, neighbour[slot], zero) * weight[slot]
            b += load(block, neighbour[slot + one], zero) * weight[slot + one]
            c += load(block, neighbour[slot + two], zero) * weight[slot + two]
            d += load(block, neighbour[slot + two + one], zero) * weight[slot + two + one]
            slot += two + two
        if far:
            _prefetch_ahead(rows, slot, block, 4)
        second, third = min(slot + one, last), min(slot + two, last)
        a += load(block, neighbour[slot], zero) * (weight[slot] * (slot < last))
        b += load(block, neighbour[second], zero) * (weight[second] * (second < last))
        c += load(block, neighbour[third], zero) * (weight[third] * (third < last))
        return (a + b) + (c + d + load(block, neighbour[last], zero) * weight[last])
    while slot + two + one < last:
        if far:
            _prefetch_ahead(rows, slot, block, 4)
        a += load(block, neighbour[slot], zero)
        b += load(block, neighbour[slot + one], zero)
        c += load(block, neighbour[slot + two], zero)
        d += load(block, neighbour[slot + two + one], zero)
        slot += two + two
    if far:
        _prefetch_ahead(rows, slot, block, 4)
    a += load(block, neighbour[slot], zero) * (slot < last)
    b += load(block, neighbour[min(slot + one, last)], zero) * (slot + one < last)
    c += load(block, neighbour[min(slot + two, last)], zero) * (slot + two < last)
    return (a + b) + (c + d + load(block, neighbour[last], zero))
