"""Keeps compiled kernels on disk, each under a digest of all that was compiled into it.

Numba's own cache misses edits to a callee or a constant in another file, and raises on a damaged
entry or a full disk. Here an entry that cannot be read or written only costs a compilation.
"""

import dis
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ClassVar, get_args

import llvmlite
import numba
from numba.core import caching, compiler, registry, serialize

_PREFIX = __name__.partition("indexer.")[0]  # "stackppr_server." once installed; else empty
IS_INSTALLED = bool(_PREFIX)  # False when the code runs straight from a checkout
_FOLDERS = "indexer", "queries", "storage"
_LOADS_CONSTANT = frozenset(dis.hasconst)


def cache_folder() -> Path:
    """Return the folder that holds the compiled kernels."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    chosen = os.environ.get("STACKPPR_KERNEL_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or Path(home, "stackppr"), f"numba-{numba.__version__}")


def source_digest() -> str:
    """Return a digest of the code that builds and queries an index, however it is installed."""
    top = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for package in _FOLDERS:
        for path in sorted((top / package).rglob("*.py")):
            # A wheel's files have the prefix in their imports, and an editable install's do not.
            digest.update(path.read_bytes().replace(f"from {_PREFIX}".encode(), b"from "))
    return digest.hexdigest()


def fingerprint(function: Any) -> str:
    """Return a digest of the function's code, and of every callee, constant and type it names.

    Docstrings, comments and line numbers are left out, so rewording recompiles nothing.
    """
    return hashlib.sha256("\n".join(_describe(function, set())).encode()).hexdigest()


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    """Yield lines that identify a value, following those functions and classes that are ours."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, tuple | list):
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        instructions, constants = _bytecode(value)
        yield f"{instructions.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(constants, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif get_args(value):
        yield from _describe(get_args(value), seen)
    elif isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}"
        if _ours(value.__module__) and id(value) not in seen:
            seen.add(id(value))
            yield from _describe(_parts(value), seen)
    else:
        yield str(value.tolist() if hasattr(value, "tolist") else value)


def _bytecode(code: CodeType) -> tuple[bytes, list[Any]]:
    """Return the code's instructions, and apart from them the constants that they load.

    A docstring is a constant that nothing loads, but it shifts the numbers of the others. So the
    instructions are given without those numbers, and the constants in the order of their use.
    """
    instructions = bytearray(code.co_code)
    if len(code.co_consts) > 256:
        return code.co_code, list(code.co_consts)  # a constant's number may span several bytes
    constants = []
    for position in range(0, len(instructions), 2):
        if instructions[position] in _LOADS_CONSTANT:
            constants.append(code.co_consts[instructions[position + 1]])
            instructions[position + 1] = 0
    return bytes(instructions), constants


def _parts(value: FunctionType | type) -> list[Any]:
    """List what is compiled in with a function or a class."""
    declared = list(inspect.get_annotations(value).items())
    if isinstance(value, type):
        return [declared, list(getattr(value, "__members__", {}).items())]
    names = _names(value.__code__)
    named = [value.__globals__[name] for name in names if name in value.__globals__]
    modules = [each for each in named if isinstance(each, ModuleType) and _ours(each.__name__)]
    named += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    return [declared, value.__code__, value.__defaults__, named, enclosed]


def _names(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _ours(module: str) -> bool:
    return module.startswith(_PREFIX) and module.removeprefix(_PREFIX).split(".")[0] in _FOLDERS


class KernelCache(caching.NullCache):
    """Replaces numba's cache for one kernel. An entry is a CRC-32 and pickled machine code."""

    all: ClassVar[list["KernelCache"]] = []
    watchers: ClassVar[list[Callable[[int, int], None]]] = []  # told (kernels ready, in all)
    entries: ClassVar[set[str]] = set()  # the files that this process has looked for

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function, self._options, self._ready = function, options, False
        self.all.append(self)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached kernel, or None to have numba compile it."""
        self._ready = True
        path = self._path(signature, context.codegen())
        self.entries.add(path.name)
        with suppress(OSError):
            content = path.read_bytes()
            if len(content) > 4 and content[:4] == _checksum(content[4:]):
                return compiler.CompileResult._rebuild(context, *pickle.loads(content[4:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel that numba has just compiled, and report the progress."""
        for watcher in self.watchers:
            watcher(sum(cache._ready for cache in self.all), len(self.all))
        if compiled.library.has_dynamic_globals:
            return
        path, content = self._path(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                Path(scratch, "entry").write_bytes(_checksum(content) + content)
                Path(scratch, "entry").replace(path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = fingerprint(self._function), signature, self._options, *_target(codegen)
        digest = hashlib.sha256(str(key).encode()).hexdigest()[:24]
        return cache_folder() / f"{self._function.__name__}-{digest}"


def _target(codegen: Any) -> tuple[Any, Any]:
    """Return the processor and the tools that machine code is compiled for."""
    tools = sys.version_info[:2], llvmlite.__version__, numba.config.BOUNDSCHECK
    return codegen.magic_tuple(), tools


def record_entries() -> None:
    """List the entries that this process has used. Call it once every kernel has been used."""
    with suppress(OSError), tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        Path(scratch, "list").write_text("\n".join(sorted(KernelCache.entries)))
        Path(scratch, "list").replace(_entry_list())


def has_all_entries() -> bool:
    """Return whether the cache holds every kernel of this code, compiled for this processor."""
    try:
        listed = _entry_list().read_text().split()
    except (OSError, UnicodeError):
        return False
    return bool(listed) and all((cache_folder() / name).exists() for name in listed)


def _entry_list() -> Path:
    key = _PREFIX, source_digest(), _target(registry.cpu_target.target_context.codegen())
    return cache_folder() / f"all-{hashlib.sha256(str(key).encode()).hexdigest()[:24]}"


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
