"""What can be checked of an install without making one. `scripts/check-install` does the rest."""

import ast
import runpy
import subprocess
import sys
import tomllib

import pytest

from indexer.compiler.cache import source_digest
from tests.servers import ROOT, environment

REWRITING = runpy.run_path(str(ROOT / "scripts/prefix_imports.py"))
FOLDERS, with_prefixed_imports = REWRITING["FOLDERS"], REWRITING["with_prefixed_imports"]


def test_rewriting_prefixes_every_import_of_our_folders_and_changes_nothing_else():
    for path in (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        source = path.read_text("utf-8")
        lines = source.split("\n")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                assert not any(each.name.split(".")[0] in FOLDERS for each in node.names), path
            elif isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] in FOLDERS:
                line = lines[node.lineno - 1]
                lines[node.lineno - 1] = line.replace("from ", "from stackppr_server.", 1)
        assert with_prefixed_imports(source, path) == "\n".join(lines), path


def test_an_import_that_cannot_be_rewritten_stops_the_build():
    with pytest.raises(ValueError, match=r"x\.py: write 'import storage'"):
        with_prefixed_imports("def f():\n    import storage.store\n", "x.py")


def test_an_editable_install_works_beside_packages_named_like_our_folders(tmp_path):
    for name in FOLDERS:
        (tmp_path / f"{name}.py").write_text("owner = 'user'")
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    (folder,) = wheel["targets"]["wheel"]["dev-mode-dirs"]
    script = (
        "from stackppr_server.indexer.compiler.cache import source_digest\n"
        "from stackppr_server.storage import locks\n"
        "import indexer, storage\n"
        "print(indexer.owner, storage.owner, locks.__file__, source_digest())"
    )
    env = environment({"PYTHONPATH": ROOT / folder})
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env)
    assert printed.decode() == f"user user {ROOT.resolve()}/storage/locks.py {source_digest()}\n"
