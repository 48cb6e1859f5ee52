"""This module reads JSON: node-link graphs, tables as pandas writes them, and JSON Lines."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.columns import names
from storage.edgefiles.formats.objects import (
    Attributes,
    ObjectChunk,
    ObjectTable,
    graph_from_objects,
)
from storage.edgefiles.options import ReadContext
from storage.edgefiles.table import InputTable, row_locator
from storage.edgefiles.unpack import Input

_OBJECT_BYTES = 30  # of Python objects, for each byte of a document of short records
_WRAPPERS = {"edges", "links", "triples", "relations", "relationships", "edge_index"}


def read_json(file: Input, context: ReadContext) -> InputTable | EdgeList:
    """Read a node-link document as a graph, and any other JSON as a table."""
    if _has_lines(file.signature):
        context.report.format.append("JSON Lines")
        if context.options.layout == "edge_index":
            lines = file.document(_OBJECT_BYTES).split("\n")
            rows = [_parsed(text, line) for line, text in enumerate(lines, 1) if text.strip()]
            context.options = replace(context.options, layout="edges")
            return ObjectTable([(_transposed(rows), row_locator(0, "column"))])
        return ObjectTable(_lines(file, context), context.of_nodes)
    document = _parsed(file.document(_OBJECT_BYTES))
    graph = document
    for wrapper in ("elements", "graph"):  # Cytoscape; the JSON Graph Format
        if isinstance(graph, dict) and "nodes" not in graph:
            graph = graph.get(wrapper, graph)
    keys = set(graph) if isinstance(graph, dict) else set()
    if wrapped := len(keys) == 1 and keys <= _WRAPPERS:  # a list of edges, and nothing else
        (document,) = graph.values()
    elif keys & {"links", "edges", "adjacency"}:
        context.report.format.append("node-link JSON")
        return _node_link(graph, context)
    context.report.format.append("a table in JSON")
    if keys == {"edge_index"} or context.options.layout == "edge_index":
        document = _transposed(document)
        context.options = replace(context.options, layout="edges")
    table = ObjectTable([(_table(document), row_locator(0))], context.of_nodes)
    table.weights_default = wrapped
    return table


def _transposed(rows: Any) -> list[Attributes]:
    lists = isinstance(rows, list) and all(isinstance(row, list) for row in rows)
    if not lists or len(rows) not in (2, 3) or len(set(map(len, rows))) > 1:
        raise InvalidInput("an edge_index is two or three lists of equal length")
    columns = zip(*rows, strict=True)
    return [dict(zip(("source", "target", "weight"), each, strict=False)) for each in columns]


def _parsed(text: str, line: int = 1) -> Any:
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    try:
        return json.loads(text)  # which takes the NaN that it writes
    except json.JSONDecodeError as error:
        raise InvalidInput(
            f"line {line + error.lineno - 1} is not valid JSON: {error.msg}"
        ) from None


def _has_lines(start: bytes) -> bool:
    """Tell whether the file is JSON Lines: its first line is exactly one record."""
    first, _, rest = start.decode(errors="replace").strip().partition("\n")
    try:
        value = _parsed(first)
    except InvalidInput:
        return False
    values = value.values() if isinstance(value, dict) else value
    return bool(rest) or not any(isinstance(each, dict | list) for each in values)


def _lines(file: Input, context: ReadContext) -> Iterator[ObjectChunk]:
    for first, data in file.text():
        context.limits.reserve(len(data) * _OBJECT_BYTES if first == 1 else 0)  # a block at a time
        found = [pair for pair in enumerate(data.decode().split("\n"), first) if pair[1].strip()]
        rows = [_record(_parsed(text, line), f"line {line}") for line, text in found]
        yield rows, lambda row, found=found: f"line {found[row][0]}"  # type: ignore[misc]


def _record(value: Any, where: str) -> Attributes:
    """Flatten one record. Some writers nest its fields, and NetworkX ends a row with them."""
    if isinstance(value, list):
        if len(value) == 3 and isinstance(value[2], dict):
            return {"source": value[0], "target": value[1]} | value[2]
        return dict(enumerate(value))
    if not isinstance(value, dict):
        raise InvalidInput(f"{where}: an object or a list is expected, not {value!r:.60}")
    for wrapper in ("data", "attributes", "metadata"):
        if isinstance(value.get(wrapper), dict):
            value = value.pop(wrapper) | value
    return value


def _table(document: Any) -> list[Attributes]:
    """Return the rows of a table in any of pandas' orientations."""
    rows = document
    if isinstance(document, dict):
        parts = list(document.values())
        if isinstance(rows := document.get("data"), list):  # split and table
            if isinstance(titles := document.get("columns"), list):
                rows = [dict(zip(map(str, titles), row, strict=False)) for row in rows]
            elif "schema" in document:
                rows = [{k: v for k, v in row.items() if k != "index"} for row in rows]
        elif not all(isinstance(part, dict) for part in parts):  # a list for each column
            named = all(names.known_ends([*document])) or all(map(names.is_entity, [*document][:2]))
            even = all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts)
            columns = zip(*parts, strict=True) if named and even else None
            rows = columns and [dict(zip(document, row, strict=True)) for row in columns]
        elif parts and all(part.keys() == parts[0].keys() for part in parts):
            outer, inner = (all(map(str.isdecimal, keys)) for keys in (document, parts[0]))
            if outer and (not inner or len(parts) > max(len(parts[0]), 3)):  # index
                rows = parts
            elif inner:  # columns
                rows = [{name: document[name][at] for name in document} for at in parts[0]]
    if not isinstance(rows, list):
        raise InvalidInput(
            "the JSON is neither a list of edges, a table nor a graph with 'nodes' and 'links' or "
            "'edges'; a dictionary of neighbours is not read"
        )
    return [_record(row, f"row {at}") for at, row in enumerate(rows, 1)]


def _node_link(graph: Attributes, context: ReadContext) -> EdgeList:
    """Read a graph that lists nodes and links, as NetworkX, D3 and Cytoscape write it."""
    listed = graph.get("nodes", [])
    if isinstance(listed, dict):
        listed = [_record(node, "a node") | {"id": key} for key, node in listed.items()]
    records = [_record(n, "a node") if isinstance(n, dict) else {"id": n} for n in listed]
    keys = [node.get("id", node.get("key", at)) for at, node in enumerate(records)]
    if any(isinstance(key, list) for key in keys):
        raise InvalidInput("a node's id is a list, as of a tuple: an id is an integer or text")
    directed = bool(graph.get("directed", graph.get("options", {}).get("type") != "undirected"))
    if "adjacency" in graph:  # NetworkX lists an undirected edge at both its ends
        order = {key: at for at, key in enumerate(keys)}
        rows = zip(keys, graph["adjacency"], strict=True)
        found = [edge | {"source": key, "target": edge["id"]} for key, row in rows for edge in row]
        edges = [e for e in found if directed or order[e["source"]] <= order[e["target"]]]
    else:
        links = graph["links" if "links" in graph else "edges"]
        edges = [_ends_named(_record(e, f"edge {at}"), at) for at, e in enumerate(links, 1)]
    nodes = dict(zip(keys, records, strict=True))
    ends = {edge[end] for edge in edges for end in ("source", "target")}
    by_name = {node.get("name"): node for node in records if isinstance(node.get("name"), str)}
    if ends <= nodes.keys() or not nodes:
        called = [] if any("id" in node for node in records) else ["name"]
        return graph_from_objects(nodes, edges, directed, context, called)
    if ends <= by_name.keys():
        return graph_from_objects(by_name, edges, directed, context)
    if ends <= set(range(len(keys))) and not ends & nodes.keys():  # D3 links by position
        return graph_from_objects(dict(enumerate(records)), edges, directed, context, ["id"])
    return graph_from_objects(nodes, edges, directed, context)


def _ends_named(edge: Attributes, number: int) -> Attributes:
    for source, target in (("source", "target"), ("from", "to"), ("src", "dst"), (0, 1)):
        if source in edge and target in edge:
            renamed = {source: "source", target: "target", 2: "weight"}
            return {renamed.get(key, key): value for key, value in edge.items()}
    raise InvalidInput(f"edge {number} has no 'source' and 'target'")
