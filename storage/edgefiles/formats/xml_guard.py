"""This module checks XML before any parser sees it."""

from contextlib import suppress
from typing import IO
from xml.parsers import expat

from indexer.errors import InvalidInput


class _RootReached(Exception):
    """This stops the check at the root element, after which nothing can be declared."""

    pass


def refuse_declarations(file: IO[bytes]) -> None:
    """Refuse XML that declares entities, which can expand hugely or name other files.

    An external DTD is harmless, because no parser here fetches one. Content that is not XML passes.
    """

    def doctype(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if has_subset:
            raise InvalidInput("the XML declares entities or other markup: remove its DOCTYPE")

    def element(*_: object) -> None:
        raise _RootReached

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = element
    with suppress(_RootReached, expat.ExpatError):
        while block := file.read(2**20):  # small blocks make a long comment quadratic
            parser.Parse(block)
