"""Rewrites the source's imports so that an install takes one top-level name, `stackppr_server`.

The source folders import each other by their own names, which editors, mypy and the import contract
can follow. Those names are too common to install: a user may well have an `app` or a `storage`. So
an install holds the folders inside `stackppr_server`, and their imports get that prefix, as those
of pip's vendored libraries do. No line changes its number.

A wheel is rewritten when it is built (`hatch_build.py`), and an editable install whenever it
imports a module that has changed (`editable/`).
"""

import re

INSTALLED_NAME = "stackppr_server"
FOLDERS = ("app", "indexer", "queries", "storage")

_OURS = f"(?:{'|'.join(FOLDERS)})"
_FROM_IMPORT = re.compile(rf"^( *from )(?={_OURS}(?:\.\w+)* import )", re.MULTILINE)
_PLAIN_IMPORT = re.compile(rf"^ *import {_OURS}\b", re.MULTILINE)


def with_prefixed_imports(source: str, path: object) -> str:
    """Return a module's source, with its imports of our folders under the installed name."""
    if found := _PLAIN_IMPORT.search(source):
        raise ValueError(f"{path}: write {found[0].strip()!r} as 'from … import …'")
    return _FROM_IMPORT.sub(rf"\1{INSTALLED_NAME}.", source)
