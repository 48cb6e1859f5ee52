"""This module turns bytes in any encoding, with any line ends, into blocks of UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from indexer.errors import InvalidInput
from storage.edgefiles.report import ReadReport, quoted

MAX_LINE_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
# Western text has its accents among plain letters; other scripts in cp1252 are runs of them.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[A-Za-z][¡-³µ-¹»-¿×÷ƒ†‡ˆ‰˜][A-Za-z]|\ufffd")


class Block(NamedTuple):
    """This is a run of whole lines in UTF-8."""

    line: int  # the number of the first line, from 1
    data: bytes  # ends with "\n"


def text_blocks(
    raw: Iterator[bytes], head: bytes, encoding: str | None, report: ReadReport
) -> Iterator[Block]:
    """Decode a stream that starts with `head`, and record its encoding in the report.

    A byte-order mark wins over `encoding`. With neither, the text is taken for UTF-8 until a byte
    shows otherwise, and then a Windows code page is guessed.
    """
    encoding = marked_encoding(head) or encoding
    if encoding is not None:
        report.encoding = codecs.lookup(encoding).name.upper()
        yield from _lines(_transcode(raw, encoding))
        return
    page = None
    unicode_seen = False
    for line, data in _lines(raw):
        if page is None and not data.isascii():
            try:
                data.decode()
                unicode_seen = True
            except UnicodeDecodeError as error:
                page = _code_page(Block(line, data), error.start, unicode_seen, report)
        if page is not None:
            try:
                data = data.decode(page).encode()
            except UnicodeDecodeError as error:
                raise _undecodable(line + data.count(b"\n", 0, error.start), page) from None
        yield Block(line, data)
    report.encoding = (page or "utf-8").upper()


def decoded(data: bytes, encoding: str | None, report: ReadReport) -> str:
    """Decode a whole document by the rules of `text_blocks`."""
    if (encoding := marked_encoding(data) or encoding) is None:
        try:
            return data.decode()
        except UnicodeDecodeError as error:
            encoding = _code_page(Block(1, data), error.start, False, report)
    return b"".join(_transcode(iter([data]), encoding)).decode().removeprefix("\ufeff")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark or a pattern of zero bytes shows, if any."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    head = head[:1024]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _transcode(raw: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for block in raw:
            text = decoder.decode(block)
            yield text.encode()
            line += text.count("\n") or text.count("\r")
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            text = error.object[: error.start].decode(error.encoding, "ignore")
            line += text.count("\n") or text.count("\r")
        raise _undecodable(line, encoding) from None


def _lines(raw: Iterator[bytes]) -> Iterator[Block]:
    """Regroup bytes into blocks of whole lines that all end in a line feed."""
    line = 1
    rest = b""
    after_cr = False
    for block in raw:
        data = rest + (block.removeprefix(b"\n") if after_cr else block)
        after_cr = block.endswith(b"\r")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not data.isascii():  # files that were joined have a mark at each seam
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        end = data.rfind(b"\n") + 1
        data, rest = data[:end], data[end:]
        if data:
            yield Block(line, data)
            line += data.count(b"\n")
        if len(rest) > MAX_LINE_BYTES:
            raise too_long(line)
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file sign of DOS
        yield Block(line, rest + b"\n")


def too_long(line: int) -> InvalidInput:
    """Make the error for a line that is over the limit."""
    return InvalidInput(f"line {line} is longer than {MAX_LINE_BYTES:,} bytes")


def _undecodable(line: int, encoding: str) -> InvalidInput:
    return InvalidInput(
        f"line {line} is not valid {encoding.upper()}: correct it, or name the file's --encoding"
    )


def _code_page(block: Block, offset: int, unicode_seen: bool, report: ReadReport) -> str:
    """Guess the Windows code page of a block that is not UTF-8, or ask if it is unclear."""
    from charset_normalizer import from_bytes

    line = block.line + block.data.count(b"\n", 0, offset)
    start = block.data.rfind(b"\n", 0, offset) + 1
    if b"\0" in block.data:
        raise InvalidInput("the file is neither text nor in a binary format that is read")
    rows = [row for row in block.data[start : start + 2**18].split(b"\n") if not row.isascii()]
    rows = rows or [block.data[offset : offset + 1]]
    valid = sum(row.decode(errors="ignore").encode() == row for row in rows)
    if unicode_seen or not block.data[:start].isascii() or valid >= len(rows) / 2:
        raise _undecodable(line, "utf-8")
    sample = b"\n".join(rows)
    page = "cp1252"
    if len(_NOT_WESTERN.findall(sample.decode(page, "replace"))) > len(rows) // 20:
        fits = from_bytes(sample, cp_isolation=_CODE_PAGES)
        best = fits.best()
        sure = best is not None and (len(fits) == 1 or best.coherence >= 0.5)
        if (
            best is None or best.encoding == page or not sure or len(set(sample)) < 24
        ):  # a few words fit any code page
            raise InvalidInput(
                f"line {line} is not UTF-8, and its code page is unclear: name it with --encoding, "
                "such as cp1250, cp1251, cp1252, cp932 or gbk"
            )
        page = best.encoding
    elif re.search(rb"[\xc2\xc3][\x80-\xbf]", sample):  # accents in UTF-8, and a stray byte
        raise _undecodable(line, "utf-8")
    report.notes.append(
        f"the file is not UTF-8. As {page}, line {line} reads "
        f"{quoted(rows[0].decode(page, 'replace'))}; if that is wrong, pass --encoding"
    )
    return page
