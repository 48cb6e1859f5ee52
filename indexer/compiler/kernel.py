"""The decorators that compile kernels with numba.

Kernels are serial and release the GIL. They run without numba's allocator, so they cannot create
arrays and pay for no reference counts: the caller brings all the memory.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from indexer.compiler.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])
Array = np.ndarray[Any, Any]

CHECK_TYPES = False  # see `frequent`
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function, _OPTIONS)
    return cast(F, dispatcher)


def frequent(function: F) -> F:
    """Compile a kernel that every query calls, from Python only and always with the same types.

    Numba takes longer to work out the types of nested tuples than a local query takes to run, so
    only the first call has them checked. The tests set `CHECK_TYPES` to check every call.
    """
    dispatcher: Any = kernel(function)
    compiled: list[Callable[..., Any]] = []

    @wraps(dispatcher, updated=())
    def call(*arguments: Any) -> Any:
        if compiled and not CHECK_TYPES:
            return compiled[0](*arguments)
        result = dispatcher(*arguments)
        (only,) = dispatcher.overloads.values()
        compiled[:] = [only.entry_point]
        return result

    return cast(F, call)


def inline(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@inline
def between(start: int, stop: int) -> range:
    """Return an unsigned `range`, which spares each array access its test for a negative index."""
    return range(np.uint64(start), np.uint64(stop))


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
        address = builder.bitcast(builder.gep(data, [offset]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], shape)
        builder.call(call, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, index), generate


# prefetch(array, flat_index) asks the processor to load an element early. It never faults.
prefetch: Callable[[Array, int], None] = intrinsic(_prefetch)
