"""GraphML, GEXF and GML, through NetworkX."""

import io
import re
from collections.abc import Callable
from copy import deepcopy
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.formats.objects import graph_from_objects
from storage.edgefiles.formats.xml_guard import refuse_declarations
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.unpack import Input

_GRAPH_BYTES = 45  # of trees and dictionaries, for each byte of a file with short ids


def read_graphml(file: Input, context: ReadContext) -> EdgeList:
    root, graph = _tree(file, "http://graphml.graphdrawing.org/xmlns")
    for key in root.findall("key"):
        key.attrib = {"attr.name": key.get("id", ""), "attr.type": "string"} | key.attrib
    for outer in [*graph.iter("node")]:  # NetworkX passes over the graphs inside nodes
        outer.attrib.pop("yfiles.foldertype", None)
        for inner in outer.findall("graph"):
            graph.extend(part for part in inner if part.tag in ("node", "edge", "hyperedge"))
            outer.remove(inner)
    _one_direction(graph, graph, "edgedefault", "directed", context)
    found = _parsed(
        "GraphML", context, lambda nx: nx.read_graphml(_saved(root), force_multigraph=True)
    )
    numbered = all(re.fullmatch(r"n\d+", node) for node in found)  # by igraph and others
    return _graph(found, context, ["name"] * numbered)


def read_gexf(file: Input, context: ReadContext) -> EdgeList:
    root, graph = _tree(file, "http://www.gexf.net/1.2draft")
    for edges in graph.findall("edges"):
        _one_direction(graph, edges, "defaultedgetype", "type", context)
    return _graph(_parsed("GEXF", context, lambda nx: nx.read_gexf(_saved(root))), context, [])


def read_gml(file: Input, context: ReadContext) -> EdgeList:
    text = file.document(_GRAPH_BYTES)
    # NetworkX refuses a repeated edge unless the graph says that it has some.
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    found = _parsed("GML", context, lambda nx: nx.parse_gml(text, label=None))
    return _graph(found, context, ["label", "name"])


def _tree(file: Input, namespace: str) -> tuple[Element, Element]:
    """The document in the one namespace that NetworkX expects, whatever it had; and its graph."""
    # Editors save a file anew and leave its declaration as it was, which is mostly UTF-8.
    declared = re.match(rb"""(?i)\s*<\?xml[^>]*encoding=["'](?!utf)([-\w]+)""", file.signature)
    text = file.document(_GRAPH_BYTES, declared[1].decode() if declared else None)
    refuse_declarations(io.BytesIO(data := re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()))
    try:
        root = ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        raise InvalidInput(f"the XML is damaged or cut short: {error}") from None
    own = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(own)
    root.set("xmlns", namespace)
    if len(graphs := root.findall("graph")) != 1:
        raise InvalidInput(f"the file holds {len(graphs)} graphs: save one in a file of its own")
    return root, graphs[0]


def _one_direction(
    graph: Element, parent: Element, default: str, own: str, context: ReadContext
) -> None:
    """Edges may each have a direction. If some are directed, the others become an arc each way."""
    edges = parent.findall("edge")
    usual = graph.get(default, "undirected")
    one_way = [edge.attrib.pop(own, usual) in ("directed", "true", "1") for edge in edges]
    directed = any(one_way) if edges else usual == "directed"
    graph.set(default, "directed" if directed else "undirected")
    for number, (edge, single) in enumerate(zip(edges, one_way, strict=True), 1):
        source, target = edge.get("source"), edge.get("target")
        if source is None or target is None:
            raise InvalidInput(f"edge {number} has no source and target")
        edge.attrib.pop("id", None)  # or two edges with one id would become one
        if directed and not single and source != target and not context.options.undirected:
            parent.append(back := deepcopy(edge))
            back.attrib |= {"source": target, "target": source}


def _saved(root: Element) -> io.BytesIO:
    return io.BytesIO(ElementTree.tostring(root))


def _parsed(name: str, context: ReadContext, parse: Callable[[Any], Any]) -> Any:
    import networkx

    context.report.format.append(name)
    try:
        return parse(networkx)
    except MemoryError:
        raise
    except Exception as error:  # its parsers raise whatever a wrong value happens to cause
        raise InvalidInput(f"the {name} cannot be read: {quoted(str(error))}") from None


def _graph(graph: Any, context: ReadContext, called: list[str]) -> EdgeList:
    node_default, edge_default = (graph.graph.get(f"{part}_default") for part in ("node", "edge"))
    nodes = {node: (node_default or {}) | data for node, data in graph.nodes(data=True)}
    edges = [
        (edge_default or {}) | data | {"source": source, "target": target}
        for source, target, data in graph.edges(data=True)
    ]
    return graph_from_objects(nodes, edges, graph.is_directed(), context, called)
