"""The decorator behind every compiled kernel, and where compiled code is kept.

Kernels are serial and release the GIL. They run without numba's allocator, so they cannot create
arrays and pay for no reference counts: the caller brings all the memory.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, cgutils, types
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])
Array = np.ndarray[Any, Any]


def source_digest() -> str:
    """Numba misses edits to a callee in another file, so key its cache on every kernel file."""
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    top = Path(__file__).parent.parent
    for path in sorted([*top.glob("indexer/**/*.py"), *top.glob("queries/**/*.py")]):
        source = path.read_bytes()
        if b"@kernel" in source or b"@inline" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept; None if nowhere is writable, and each start compiles."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    chosen = os.environ.get("STACKPPR_KERNEL_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    folder = Path(chosen or Path(home, "stackppr"), source_digest())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


class Locator(caching._CacheLocator):
    """Files compiled code by content, so that every install of one release shares it."""

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return ""

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "Locator":
        return cls()


_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    others, numba.config.CACHE_LOCATOR_CLASSES = (
        numba.config.CACHE_LOCATOR_CLASSES,
        f"{__name__}.Locator",
    )
    try:
        return cast(F, numba.njit(cache=cache_folder() is not None, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = others


def inline(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@inline
def between(start: int, stop: int) -> range:
    """An unsigned `range`, which spares each array access its test for a negative index."""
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


# prefetch(array, flat_index) starts a cache line on its way. It never faults.
prefetch: Callable[[Array, int], None] = intrinsic(_prefetch)
