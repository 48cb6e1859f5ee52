"""The `stackppr_server` of an editable install, which imports the checkout as a wheel holds it.

Only this package goes on `sys.path`, and not the checkout, whose folders could hide a user's own
packages or be hidden by them. `scripts/prefix_imports.py` says more.
"""

import runpy
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

_CHECKOUT = Path(__file__).resolve().parents[3]
_rewriting = runpy.run_path(str(_CHECKOUT / "scripts" / "prefix_imports.py"))

__path__ = [str(_CHECKOUT / __name__)]  # for `__main__`


class _Loader(SourceFileLoader):
    """Compiles a module with its imports rewritten, and caches that beside its plain bytecode."""

    def source_to_code(self, data: bytes, path: str, *arguments: Any, **options: Any) -> Any:
        source = _rewriting["with_prefixed_imports"](data.decode(), path)
        return super().source_to_code(source, path, *arguments, **options)

    def get_data(self, path: str) -> bytes:
        return super().get_data(_own_bytecode(path))

    def set_data(self, path: str, data: bytes, **options: Any) -> None:
        super().set_data(_own_bytecode(path), data, **options)


class _Finder:
    """Finds `stackppr_server.app` in the checkout's `app`, and so on."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        package, *below = name.split(".")
        if package != __name__ or not below:
            return None
        if len(below) == 1 and below[0] in _rewriting["FOLDERS"]:
            path = [str(_CHECKOUT)]
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


def _own_bytecode(path: str) -> str:
    path = str(path)
    return path.removesuffix(".pyc") + ".installed.pyc" if path.endswith(".pyc") else path


sys.meta_path.insert(0, _Finder)
