"""Suggests the ids that a user may have meant by an unknown one.

Unknown ids are routine, as with a new user, so this must cost no more than a query does. Likely
spellings are generated and looked up in the hash table, which takes the same time on any graph.
Only a small graph has all of its ids searched.
"""

import re
import string
from collections.abc import Iterator
from itertools import islice

import numpy as np

from indexer.compiler.kernel import Array
from indexer.errors import UnknownNode
from indexer.graph.nodes import NodeId, NodeIds, shown
from indexer.index import Index

_MOST_SUGGESTIONS = 3
_MOST_SEARCHED_BYTES = 2**21  # of a graph's ids
_LONGEST_ID = 100  # characters; longer ones are not typed by hand
_TYPO_LETTERS = range(4, 25)  # with fewer letters, most near spellings are other ids altogether
_SEPARATORS = re.compile(r"[\s_-]+")


def unknown_node_error(index: Index, field: str, unknown: list[NodeId]) -> UnknownNode:
    """Return the error for the unknown ids in a field, with near matches for the first of them."""
    message = f"{field}: the graph has no node {shown(unknown)}"
    if matches := near_matches(index, str(unknown[0])):
        which = f"for {shown(unknown[:1])}, " if len(unknown) > 1 else ""
        message += f"; {which}did you mean {' or '.join(shown([each]) for each in matches)}?"
    error = UnknownNode(message)
    error.suggestions = matches
    return error


def near_matches(index: Index, text: str) -> list[NodeId]:
    """Return a few ids that are like `text`, leaving out nodes that a projection hides."""
    if len(text) > _LONGEST_ID or not text.strip():
        return []
    for numbers in _candidates(index, text):
        numbers = numbers[numbers >= 0]
        if index.scope is not None:
            numbers = numbers[index.scope[numbers]]
        if len(numbers):
            distinct = list(dict.fromkeys(numbers.tolist()))[:_MOST_SUGGESTIONS]
            return index.ids.names(np.array(distinct))
    return []


def _candidates(index: Index, text: str) -> Iterator[Array]:
    """Yield groups of node numbers, from the closest matches to the loosest. −1 is no node."""
    ids = index.ids
    text = text.strip()
    if ids.integer:
        if number := re.fullmatch(r"\+?0*([0-9]+)(\.0*)?", text):
            yield ids.lookup([number[1]])
        return
    spellings = [text, *(_SEPARATORS.sub(separator, text) for separator in (" ", "_", "-", ""))]
    prefixes = ["", *(f"{kind}:" for kind in index.kinds or ())]
    yield ids.lookup([p + cased for each in spellings for cased in _cases(each) for p in prefixes])
    if ids.nbytes <= _MOST_SEARCHED_BYTES:
        yield from _search(ids, text)
    if sum(map(str.isalpha, text)) in _TYPO_LETTERS:
        for cased in _cases(text):
            yield ids.lookup(_one_edit_from(cased))


def _cases(text: str) -> list[str]:
    return list(dict.fromkeys([text, text.upper(), text.lower(), text.title(), text.capitalize()]))


def _search(ids: NodeIds, text: str) -> Iterator[Array]:
    """Yield the ids that equal the text but for case, then those that have it as whole words."""
    if "\0" in text:
        return
    _, packed = ids.packed()  # each id is followed by a NUL
    lowered = packed.tobytes().lower()
    literal = text.encode(errors="surrogatepass").lower()
    if literal not in lowered:  # the usual case, and much quicker than the patterns
        return
    wanted = re.escape(literal)
    for neighbor in (rb"[^\0]", rb"[0-9a-z\x80-\xff]"):  # what may not stand beside the match
        # With the literal first, the search can skip ahead.
        pattern = b"%b(?<!%b%b)(?!%b)" % (wanted, neighbor, wanted, neighbor)
        matches = islice(re.finditer(pattern, lowered), _MOST_SUGGESTIONS)
        yield np.array([lowered.count(0, 0, match.start()) for match in matches], np.int64)


def _one_edit_from(text: str) -> list[str]:
    """Return the spellings with one letter dropped, changed, added or swapped with the next.

    Digits are left alone: `user:12` is another user than `user:13`, and no misspelling of it.
    """
    edits = []
    for place, character in enumerate(text):
        if character.isalpha():
            before, after = text[:place], text[place + 1 :]
            edits += [before + after[:1] + character + after[1:], before + after]
            for letter in string.ascii_letters:
                edits += [before + letter + after, before + character + letter + after]
    return edits + [letter + text for letter in string.ascii_letters]
