"""The guard in front of every XML parser."""

from contextlib import suppress
from typing import IO
from xml.parsers import expat

from indexer.errors import InvalidInput


class _RootReached(Exception):
    pass


def refuse_declarations(file: IO[bytes]) -> None:
    """Entities, which can multiply or name other files, are declared before the root or not at all.

    An external DTD is harmless, because no parser here fetches one. What is not XML passes.
    """

    def doctype(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if has_subset:
            raise InvalidInput("the XML declares entities or other markup: remove its DOCTYPE")

    def element(*_: object) -> None:
        raise _RootReached

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = doctype, element
    with suppress(_RootReached, expat.ExpatError):
        while block := file.read(2**20):  # small blocks make a long comment quadratic
            parser.Parse(block)
