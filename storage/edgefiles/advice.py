"""The reader's advice names flags of `stackppr build`. Here they are spelled for other places."""

import re
from typing import Literal, get_args, get_type_hints
from urllib.parse import quote

from storage.edgefiles.options import DELIMITERS, Layout, ReadOptions

Spelling = Literal["url", "python"]

_SWITCHES = {
    name: hint in (bool, bool | None) for name, hint in get_type_hints(ReadOptions).items()
}
# A value that is not a number, a pair of kinds or one of these words stands in quotes.
_WORDS = "|".join([*DELIMITERS, *get_args(Layout), "point", "none"])
_FLAG = rf"--(no-)?([a-z]+(?:-[a-z]+)?)(?: ('[^']*'|\d+\b|\w+,\w+|(?:{_WORDS})\b))?"
_QUOTED_OR_FLAGS = re.compile(rf"""(?<!\w)(?:'[^']*'|"[^"]*"|({_FLAG}(?: {_FLAG})*))""")


def respelled(message: str, spelling: Spelling) -> str:
    """`--skip-lines 1 --no-header` becomes `skip_lines=1&header=false`, or Python's keywords."""

    def one(flag: re.Match[str]) -> str:
        negated, name, value = flag[1], flag[2].replace("-", "_"), flag[3]
        if name not in _SWITCHES:
            return flag[0]
        if _SWITCHES[name]:
            return f"{name}={not negated if spelling == 'python' else str(not negated).lower()}"
        if value is None:
            return name
        text = value.strip("'")
        if spelling == "url":
            return f"{name}={quote(text, safe=',')}"
        if name == "bipartite":
            return f"{name}={tuple(text.split(','))!r}"
        return f"{name}={value if value.isdigit() else repr(text)}"

    def run(found: re.Match[str]) -> str:
        joint = ", " if spelling == "python" else "&"
        return joint.join(map(one, re.finditer(_FLAG, found[1]))) if found[1] else found[0]

    return _QUOTED_OR_FLAGS.sub(run, message)
