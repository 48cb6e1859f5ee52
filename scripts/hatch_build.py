"""Builds the wheel so that it takes a single top-level name, `stackppr_server`.

The source folders import each other by their own names, which editors, mypy and the import contract
can follow. Those names are too common to install: a user may well have an `app` or a `storage`. So
the wheel holds the folders inside `stackppr_server`, and this hook adds that prefix to their
imports, as pip does for the libraries that it vendors. No line changes its number.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

INSTALLED_NAME = "stackppr_server"
FOLDERS = ("app", "indexer", "queries", "storage")
_FROM_IMPORT = re.compile(rf"^(\s*from )(?=(?:{'|'.join(FOLDERS)})(?:\.\w+)* import )", re.M)
_PLAIN_IMPORT = re.compile(rf"^\s*import (?:{'|'.join(FOLDERS)})\b", re.M)


def with_prefixed_imports(source: Path) -> str:
    """Return a module's text, with its imports of our folders under the installed name."""
    text = source.read_text(encoding="utf-8")
    if found := _PLAIN_IMPORT.search(text):
        raise ValueError(f"{source}: write {found[0].strip()!r} as 'from … import …'")
    return _FROM_IMPORT.sub(rf"\1{INSTALLED_NAME}.", text)


class NestFolders(BuildHookInterface):
    """Adds a rewritten copy of the source to a wheel. An editable install uses the checkout."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = Path(tempfile.mkdtemp())
        if version == "editable":
            return
        root, package = Path(self.root), self._scratch / INSTALLED_NAME
        shutil.copytree(root / INSTALLED_NAME, package, ignore=lambda *_: ["app.py", "__pycache__"])
        for folder in FOLDERS:
            shutil.copytree(root / folder, package / folder, ignore=lambda *_: ["__pycache__"])
        for module in package.rglob("*.py"):
            module.write_text(with_prefixed_imports(module), encoding="utf-8")
        build_data["force_include"][str(package)] = INSTALLED_NAME

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
