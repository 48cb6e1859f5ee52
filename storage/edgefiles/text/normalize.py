"""This module rewrites the output of particular programs as plain delimited text."""

import re
from collections.abc import Callable, Iterator

import pyarrow.compute as pc

from storage.edgefiles.columns import names
from storage.edgefiles.decode import Block
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.text.records import Records

_ATTRIBUTES = re.compile(r"(?<=\S)([ ,;\t|])\{(?:'|\}$)")  # NetworkX: a b {'weight': 2}
_TUPLES = re.compile(r"\([^(),]+, [^()]*\) \([^()]*\)(?: .*)?")  # its nodes, such as (0, 1)
_PRINTED = re.compile(r"\([^(){},]+, [^(){}]+\),?")  # Python's print of each edge
_LISTED = re.compile(r"[^\s:,;|{]+:(?: |$)")  # a: b c


def plain_blocks(
    blocks: Iterator[Block], sample: list[str], separator: str | None
) -> tuple[Iterator[Block], str | None]:
    """Rewrite lines such as `1::2`, `('a', 'b')` and `a: b c` with an ordinary delimiter.

    The result is the blocks, and the delimiter if it is now known.
    """

    def changed(change: Callable[[bytes], bytes]) -> Iterator[Block]:
        return (Block(line, change(data)) for line, data in blocks)

    if separator == "::" or (not separator and _double_colons(sample)):
        return changed(lambda data: data.replace(b"::", b"\t")), "\t"
    if not separator and sample and all(map(_TUPLES.fullmatch, sample)):
        pair = re.compile(rb"(?m)^(\([^()\n]*\)) (\([^()\n]*\))")
        return changed(lambda data: pair.sub(rb'"\1" "\2"', data)), " "
    if not separator and sample and all(map(_PRINTED.fullmatch, sample)):
        marks = re.compile(rb"(?m)^\(|\),?$|(?<=[( ])'|'(?=[,)])")
        return changed(lambda data: marks.sub(lambda m: b'"' if m[0] == b"'" else b"", data)), ","
    if not separator and sample and all(map(_LISTED.match, sample)):
        mark = "," if any("," in line for line in sample) else " "
        return changed(
            lambda data: re.sub(rb"(?m)^(\S+):(?=\s)", rf"\1{mark}".encode(), data)
        ), mark
    # R's write.table puts a backslash before a quote. In CSV, `\"` can only end a field.
    if any(
        line.startswith('"') and re.search(r'\\"(?:[^",;\t ]|"(?:\s|$))', line) for line in sample
    ):
        return changed(lambda data: data.replace(b'\\"', b'""')), separator
    return blocks, separator


def _double_colons(sample: list[str]) -> bool:
    """Tell whether `::` is the delimiter, as in MovieLens but not in `std::map std::pair`."""
    uneven = len({len(line.split()) for line in sample}) > 1  # so the spaces are in the ids
    other = r"[\t,;|]" if uneven and len({line.count("::") for line in sample}) == 1 else r"[\s,;|]"
    lines = [line for line in sample if not re.search(other, line) or re.match(r"\d+::", line)]
    return len(lines) == len(sample) > 0 and all("::" in line for line in lines)


def adjlist_delimiter(first: Block, sample: list[str]) -> str | None:
    """Return the delimiter if NetworkX's `write_adjlist` wrote the file, or else None."""
    if not re.match(rb"#.*\n# GMT ", first.data):
        return None
    linked = [line for line in sample if line[0] != "("]  # tuples have commas of their own
    return next(
        (mark for mark in "\t,;|" if 3 * sum(mark in x for x in linked) > len(sample)), None
    )


def attributes_delimiter(sample: list[str]) -> str | None:
    """Return the delimiter if the lines end in NetworkX's dictionaries, or else None."""
    found = [_ATTRIBUTES.search(line) if line.endswith("}") else None for line in sample]
    return found[0][1] if found and all(found) and found[0] else None


def weight_attribute(first: Block, context: ReadContext) -> str | None:
    """Return the key of the weight in NetworkX's dictionaries, and warn of an unused one."""
    options = context.options
    name = options.weight_column if options.weight_column not in (None, "3") else "weight"
    if f"'{name}':".encode() in first.data:
        return name
    top = first.data[: 2**16].decode(errors="ignore")
    numeric = set(re.findall(r"'(\w+)': (?:np\.\w+\()?(-?)\d", top))
    found = [(sign, key) for key, sign in numeric if names.fits(key, *names.WEIGHTS, names.SIGNED)]
    if found and not options.unweighted:
        minus, key = max(found)
        negatives = " has negative values, and" if minus else ""
        drop = " --drop-negative" if minus else ""
        context.report.warnings.append(
            f"the attribute {quoted(key)}{negatives} was not used: "
            f"pass --weight-column {quoted(key)}{drop} to weigh by it"
        )
    return None


def without_attributes(rows: Records, delimiter: str, weight: str | None) -> Records:
    """Replace the dictionary at the end of each line by its weight, or by nothing."""
    text = rows.text
    start = rf"^(.*?){re.escape(delimiter)}\{{"
    if weight:
        value = rf"(?:.*, )?'{re.escape(weight)}': (?:np\.\w+\()?'?([^,}})']+).*"
        text = pc.replace_substring_regex(text, start + value, rf"\1{delimiter}\2")
    rest = rf"\1{delimiter}1" if weight else r"\1"
    return Records(pc.replace_substring_regex(text, start + r"(?:'.*)?\}", rest), rows.lines)
