"""A file as an array whose pages are shared until they are written to, with room to grow.

Python's `mmap` would keep a descriptor for each file, so the C library's is called instead. It puts
the file over the front of an anonymous map, which takes the file with it when it is closed.
"""

import ctypes
import mmap
import weakref
from contextlib import suppress

import numpy as np

from indexer.compiler.kernel import Array

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
_HUGE_PAGE = 2**21
# Linux allows a process 65,530 maps by default. Each of these takes three, and others need some.
_MOST_MAPS = 12_000

_mmap = ctypes.CDLL(None, use_errno=True).mmap
_mmap.restype = ctypes.c_void_p
_mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64
_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def mapped(descriptor: int, size: int, room: int) -> Array | None:
    """`room` bytes: the file's `size`, and then zeros. None if the file cannot be mapped."""
    if len(_maps) >= _MOST_MAPS:
        return None
    region = mmap.mmap(-1, room + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    whole = np.frombuffer(region, np.uint8)
    start = -whole.ctypes.data % _HUGE_PAGE  # so that large pages of the file map as they are
    address, protection = whole.ctypes.data + start, mmap.PROT_READ | mmap.PROT_WRITE
    if _mmap(address, size, protection, mmap.MAP_PRIVATE | _MAP_FIXED, descriptor, 0) != address:
        return None
    with suppress(AttributeError, OSError):  # walks jump about, and would mostly miss the TLB
        region.madvise(mmap.MADV_HUGEPAGE, start, size)
    _maps.add(region)
    return whole[start : start + room]
