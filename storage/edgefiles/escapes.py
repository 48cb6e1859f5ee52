"""This module escapes ids that a spreadsheet would run as a formula, or that would not read back.

Such an id is written after an apostrophe, with percent escapes for unprintable characters. Only a
file that carries the `MARKER` line is unescaped when it is read.
"""

import re
import unicodedata
from urllib.parse import quote, unquote

MARKER = (
    "# stackppr export: an id after ' is percent-encoded and a row with no target is a lone node"
)
KINDS = "# bipartite:"  # and then the two kinds, percent-encoded
HALF_LIFE = "# half-life:"  # and then its seconds
TYPED = "# edges have types"
_AWKWARD = re.compile(
    r"""^(?:[-=+@'"#%`\s\ufeff＝＋－＠]|//|(?:source|target)$)|\s$|[\0-\x1f\x7f-\x9f]"""
)
_UNSAFE = re.compile(r"""[%"\0-\x1f\x7f-\x9f]|\s$""")


def compose(node: str) -> str:
    """Compose accents (NFC), because macOS stores é as two characters and people type one."""
    return unicodedata.normalize("NFC", node)


def escape(node: str) -> str:
    """Return an id as it is written in a text export."""
    if compose(node) != node:
        return "'" + quote(node)
    if _AWKWARD.search(node):
        return "'" + _UNSAFE.sub(lambda match: quote(match[0]), node)
    return node


def unescape(cell: str) -> str:
    """Return the id that a cell of a text export stands for."""
    return unquote(cell[1:]) if cell.startswith("'") else cell
