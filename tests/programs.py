"""Finds the programs that some tests need beside Python, and skips those tests without them."""

import os
import shutil

import pytest


def missing(what):
    """Skip the test that needs `what`. CI must run everything, so there the test fails instead."""
    if os.environ.get("STACKPPR_TEST_EVERYTHING"):
        pytest.fail(f"needs {what}", pytrace=False)
    pytest.skip(f"needs {what}")


def program(name):
    """Return a program's path. Servers are often in /usr/sbin, which only root has on its PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(name)
