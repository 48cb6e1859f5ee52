"""Routes that list, search and describe the nodes of a graph."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import Response

from app.http.protocol import sizes
from app.http.protocol.errors import documented
from app.http.protocol.formats import Fields
from app.http.protocol.guards import needs
from app.http.routes.routing import GraphName, json_response
from app.http.state import state_of
from app.service import View, memory
from app.service.kinds.base import Context
from app.service.kinds.fields import Node
from indexer.cancel import Cancel
from indexer.compiler.kernel import Array
from indexer.graph.nodes import MAX_ID_LENGTH, NodeIds
from queries.kinds.neighbours import neighbours

_MOST_WORDS = 8  # each costs a pass over the ids that are left; the last word takes the rest
_PUNCTUATION = r"[^\pL\pN]+"


router = APIRouter(prefix="/v1/graphs", tags=["graphs"], responses=documented(401, 403, 503))


class NodeSearch(BaseModel, extra="forbid"):
    """These parameters choose a page of nodes."""

    search: str = Field("", max_length=MAX_ID_LENGTH, description="Words of an id, in any case.")
    label: str | None = Field(None, description="Only nodes with this label.")
    offset: int = Field(0, ge=0)
    limit: int = Field(100, ge=0)
    min_version: int = Field(0, ge=0, description="Wait for this update first.")


class Nodes(BaseModel):
    """Holds one page of node ids."""

    nodes: list[Node]
    total: int = Field(description="How many there are before `offset` and `limit`.")
    version: int


@router.get(
    "/{graph}/nodes",
    dependencies=needs("read"),
    responses={200: {"model": Nodes}, **documented(404, 413, 422)},
)
async def list_nodes(
    request: Request, graph: GraphName, asked: Annotated[NodeSearch, Query()]
) -> Response:
    """List ids in node order. A search puts an exact match first, then ids that begin with it."""
    state = state_of(request)

    def page(view: View, cancel: Cancel) -> Fields:
        index = view.engine.index
        context = Context(view.engine, state.settings, cancel)
        found = index.ids.alive() if asked.label is None else index.labels.members(asked.label)
        if asked.search:
            peak = 4 * index.ids.nbytes + 40 * len(found)  # the ids, in several spellings
            with memory.reserve(peak, "this search", cancel):
                found = search(index.ids, found, asked.search)
        listed = found[asked.offset : asked.offset + asked.limit]
        state.settings.check("max_results", len(listed), "limit")
        return {"nodes": context.names(listed), "total": len(found), "version": view.version}

    return await _answer_page(request, graph, page, asked.min_version)


class NodeName(BaseModel, extra="forbid"):
    """These parameters name one node."""

    id: str
    min_version: int = Field(0, ge=0, description="Wait for this update first.")


class NodeInfo(BaseModel):
    """Describes one node."""

    id: Node
    labels: list[str]
    degree: int = Field(description="Its edges; on a directed graph, those that leave it.")
    version: int


@router.get(
    "/{graph}/node",
    dependencies=needs("read"),
    responses={200: {"model": NodeInfo}, **documented(404, 422)},
)
async def get_node(
    request: Request, graph: GraphName, asked: Annotated[NodeName, Query()]
) -> Response:
    """Get one node's labels and degree."""
    state = state_of(request)

    def describe(view: View, cancel: Cancel) -> Fields:
        index = view.engine.index
        numbers = Context(view.engine, state.settings, cancel).numbers([asked.id], "id")
        number = int(numbers[0])
        return {
            "id": index.ids.names(numbers)[0],
            "labels": sorted(index.labels.of(number)),
            "degree": int(index.graph.degree[number]),
            "version": view.version,
        }

    def work(cancel: Cancel) -> Response:
        return json_response(state.service.graph(graph).ask(describe, asked.min_version, cancel))

    return await state.queries.run_watched(request, work, state.settings.query_timeout)


class NeighborPage(NodeName):
    """These parameters choose a page of one node's neighbours."""

    direction: Literal["out", "in", "both"] = Field(
        "out", description="The edges that leave the node, enter it, or both, with weights added."
    )
    offset: int = Field(0, ge=0)
    limit: int = Field(100, ge=0)


class Neighbors(BaseModel):
    """This has an entry for each neighbour and type of edge, in node order."""

    id: Node
    nodes: list[Node]
    weights: list[float]
    types: list[str]
    total: int = Field(description="How many entries there are before `offset` and `limit`.")
    version: int


@router.get(
    "/{graph}/neighbors",
    dependencies=needs("read"),
    responses={200: {"model": Neighbors}, **documented(404, 413, 422)},
)
async def list_neighbors(
    request: Request, graph: GraphName, asked: Annotated[NeighborPage, Query()]
) -> Response:
    """List a node's neighbours, with the weight and the type of each edge."""
    state = state_of(request)

    def page(view: View, cancel: Cancel) -> Fields:
        context = Context(view.engine, state.settings, cancel)
        node = context.numbers([asked.id], "id")
        found = neighbours(view.engine.index, int(node[0]), asked.direction)
        listed = slice(asked.offset, asked.offset + asked.limit)
        state.settings.check("max_results", len(found.nodes[listed]), "limit")
        return {
            "id": context.names(node).tolist()[0],
            "nodes": context.names(found.nodes[listed]),
            "weights": found.weights[listed],
            "types": found.types[listed],
            "total": len(found.nodes),
            "version": view.version,
        }

    return await _answer_page(request, graph, page, asked.min_version)


async def _answer_page(
    request: Request, graph: str, page: Callable[[View, Cancel], Fields], min_version: int
) -> Response:
    """Make a page of a list on one version of a graph, and answer with it."""
    state = state_of(request)

    def work(cancel: Cancel) -> Response:
        answer = state.service.graph(graph).ask(page, min_version, cancel)
        memory.request.get().grow(sizes.measured(answer, binary=False), "this list", cancel)
        return json_response(answer)

    return await state.queries.run_watched(request, work, state.settings.query_timeout)


def search(ids: NodeIds, among: Array, text: str) -> Array:
    """Return the node numbers in `among` whose id contains each word of `text`, in any case.

    First comes the id itself, then itself in another case, then with other punctuation between its
    words, then ids that begin with the text, then the rest; each group in the order of `among`.
    """
    import pyarrow.compute as pc

    if "\0" in text:
        return among[:0]
    names = _names(ids).take(among)
    wanted = pc.utf8_lower(text).as_py()
    lowered = names if ids.integer else pc.utf8_lower(names)
    words = wanted.split(maxsplit=_MOST_WORDS - 1) or [wanted]
    for word in sorted(words, key=len, reverse=True):
        found = np.flatnonzero(pc.match_substring(lowered, word))
        among = among[found]
        names = names.take(found)
        lowered = lowered.take(found)
    end = "" if ids.integer else "\0"
    tests = [pc.starts_with(lowered, wanted)]
    if len(words) > 1:
        spelled = _PUNCTUATION.join(
            "".join(f"\\x{{{ord(letter):x}}}" for letter in word) for word in words
        )
        tests.append(pc.match_substring_regex(lowered, rf"^{spelled}\x00$"))
    tests += [pc.equal(lowered, wanted + end), pc.equal(names, text + end)]
    return among[np.lexsort([~np.asarray(test) for test in tests])]


def _names(ids: NodeIds) -> Any:
    """Return the ids as an Arrow array, without making Python strings. Text keeps its final NUL."""
    import pyarrow as pa

    keys, text = ids.packed()
    if ids.integer:
        return pa.array(keys).cast(pa.large_string())
    offsets = np.concatenate([[0], np.flatnonzero(text == 0) + 1])
    return pa.LargeStringArray.from_buffers(len(keys), pa.py_buffer(offsets), pa.py_buffer(text))
