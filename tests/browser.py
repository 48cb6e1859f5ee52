"""Headless Chromium, as it is installed on this machine."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # Browsers trust loopback's own names, and send other headers to the rest.
    "--host-resolver-rules=MAP ppr.example 127.0.0.1",
    "--no-proxy-server",
]
MISSING = "Chromium, on PATH or named by STACKPPR_TEST_BROWSER"


def program():
    """The browser that was named, which then has to work; else one on PATH, or None."""
    found = filter(None, map(shutil.which, _NAMES))
    return os.environ.get("STACKPPR_TEST_BROWSER") or next(found, None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program(), args=_FLAGS)
        yield browser
        browser.close()
