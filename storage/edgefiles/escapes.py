"""Ids that a spreadsheet would run as a formula, or that would not read back as they are.

They are written after an apostrophe, with percent escapes for what is not printable. Only a file
that carries the `MARKER` line is read that way.
"""

import re
import unicodedata
from urllib.parse import quote, unquote

MARKER = (
    "# stackppr export: an id after ' is percent-encoded and a row with no target is a lone node"
)
KINDS = "# bipartite:"  # and then the two kinds, percent-encoded
_AWKWARD = re.compile(
    r"""^(?:[-=+@'"#%`\s\ufeff＝＋－＠]|//|(?:source|target)$)|\s$|[\0-\x1f\x7f-\x9f]"""
)
_UNSAFE = re.compile(r"""[%"\0-\x1f\x7f-\x9f]|\s$""")


def compose(node: str) -> str:
    """macOS stores é as e and an accent; people type it as one character."""
    return unicodedata.normalize("NFC", node)


def escape(node: str) -> str:
    if compose(node) != node:
        return "'" + quote(node)
    if _AWKWARD.search(node):
        return "'" + _UNSAFE.sub(lambda match: quote(match[0]), node)
    return node


def unescape(cell: str) -> str:
    return unquote(cell[1:]) if cell.startswith("'") else cell
