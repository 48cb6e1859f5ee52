"""Puts the source folders into a wheel under one name. `prefix_imports.py` says why."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_NOT_SOURCE = shutil.ignore_patterns("__pycache__", ".*", "*~")


class NestFolders(BuildHookInterface):
    """Adds a rewritten copy of the source to a wheel. An editable install needs no copy."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Make the copy, and have the wheel include it."""
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        root = Path(self.root)
        rewriting = runpy.run_path(str(root / "scripts" / "prefix_imports.py"))
        name = rewriting["INSTALLED_NAME"]
        package = Path(self._scratch.name, name)
        shutil.copytree(root / name, package, ignore=_NOT_SOURCE)
        (package / "app.py").unlink()  # the `app` folder takes its place
        for folder in rewriting["FOLDERS"]:
            shutil.copytree(root / folder, package / folder, ignore=_NOT_SOURCE)
        for module in package.rglob("*.py"):
            source = module.read_text(encoding="utf-8")
            rewritten = rewriting["with_prefixed_imports"](source, module.relative_to(package))
            module.write_text(rewritten, encoding="utf-8")
        build_data["force_include"][str(package)] = name

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove the copy."""
        self._scratch.cleanup()
