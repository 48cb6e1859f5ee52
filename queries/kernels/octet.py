"""Eight floats in one vector register, for use in a @kernel: a value for each group of walks.

Numba does not vectorise a sum of rows that are gathered by index, so these say it outright.
A block is a contiguous float32 or int32 array of shape [node, 8].
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, register_model

GROUPS = 8
_FLOATS = ir.VectorType(ir.FloatType(), GROUPS)


class _Octet(types.Type):
    def __init__(self) -> None:
        super().__init__("octet")


_OCTET = _Octet()
register_model(_Octet)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), GROUPS)(None))


def _row(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_value_type(kinds[0].dtype), GROUPS)
    row = context.cast(builder, arguments[1], kinds[1], types.intp)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """filled(x): x in every place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], value)

    return _OCTET(value), generate


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_row(context, builder, signature.args, arguments), align=4)
        return builder.sitofp(values, _FLOATS) if block.dtype == types.int32 else values

    return _OCTET(block, row), generate


@intrinsic
def store(_: Any, block: Any, row: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature.args, arguments), align=4)
        return context.get_dummy_value()

    return types.void(block, row, values), generate


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, values: Any) -> Any:
    """add_scaled(a, x, b): a + x·b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scaled = builder.fmul(_spread(context, builder, arguments[1], factor), arguments[2])
        return builder.fadd(arguments[0], scaled)

    return _OCTET(total, factor, values), generate


@intrinsic
def mean(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, places = arguments[0], ir.VectorType(ir.IntType(32), GROUPS)
        for distance in (4, 2, 1):
            partners = places([place ^ distance for place in range(GROUPS)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        total = builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())
        return builder.fmul(total, ir.DoubleType()(1 / GROUPS))

    return types.float64(values), generate
