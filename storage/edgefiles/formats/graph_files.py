"""This module reads GraphML, GEXF and GML.

The two XML formats are read with ElementTree rather than NetworkX, whose readers
merge some parallel edges, ignore some defaults, and fail on attributes that we have no use for.
"""

import io
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.formats.objects import Attributes, graph_from_objects
from storage.edgefiles.formats.xml_guard import refuse_declarations
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.unpack import Input

_GRAPH_BYTES = 45  # of trees and dictionaries, for each byte of a file with short ids
_NUMBER_TYPES: dict[str | None, type] = {
    **dict.fromkeys(["byte", "short", "int", "integer", "long"], int),
    **dict.fromkeys(["float", "double", "bigdecimal"], float),
}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
# Strings and comments are matched too, so that nothing inside them is changed.
_GML_TOKENS = re.compile(
    r'"[^"]*"|#.*|(?<![\w.])(?P<digits>\d+)(?P<exponent>[eE][-+]?\d+)\b|\b(?P<key>key)(?=\s)'
)


def read_graphml(file: Input, context: ReadContext) -> EdgeList:
    """Read a GraphML file. The nodes and edges of nested graphs join the outer graph."""
    context.report.format.append("GraphML")
    root, graph = _parse_xml(file)
    if graph.find(".//hyperedge") is not None:
        raise InvalidInput("the GraphML has hyperedges, but an edge joins two nodes")
    declarations = root.findall("key")
    keys = {
        key.get("id"): (key.get("attr.name", key.get("id", "")), key.get("attr.type"))
        for key in declarations
    }
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    for key in declarations:
        name, kind = keys[key.get("id")]
        for tag, values in defaults.items():
            if key.get("for", "all") in (tag, "all") and key.findtext("default"):
                values[name] = _typed(key.findtext("default"), kind)

    def attributes(element: Element) -> Attributes:
        found = dict(defaults[element.tag])
        for data in element.findall("data"):
            name, kind = keys.get(data.get("key"), (data.get("key", ""), None))
            if not len(data):
                found[name] = _typed(data.text, kind)
            elif label := data.findtext(".//{*}NodeLabel") or data.findtext(".//{*}EdgeLabel"):
                found["label"] = label  # yEd keeps it inside the element's drawing
        return found

    nodes = {_id_of(node): attributes(node) for node in graph.iter("node")}
    default = graph.get("edgedefault", "undirected")
    edges = [(edge, attributes(edge), edge.get("directed", default)) for edge in graph.iter("edge")]
    numbered = all(re.fullmatch(r"n\d+", node) for node in nodes)  # as igraph numbers them
    return _xml_graph(nodes, edges, default, context, ["name"] if numbered else [])


def read_gexf(file: Input, context: ReadContext) -> EdgeList:
    """Read a GEXF file. Every node and edge counts, in whichever period it exists."""
    context.report.format.append("GEXF")
    _, graph = _parse_xml(file)
    keys: dict[tuple[str, str | None], tuple[str, str | None]] = {}
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    for group in graph.findall("attributes"):
        tag = group.get("class", "node")
        for key in group.findall("attribute"):
            name = key.get("title", key.get("id", ""))
            keys[tag, key.get("id")] = name, key.get("type")
            if tag in defaults and key.findtext("default"):
                defaults[tag][name] = _typed(key.findtext("default"), key.get("type"))
    # Others, such as `start`, are read only on request, or they could be mistaken for weights.
    built_in = ["weight", "label", "kind", *context.options.columns.values()]

    def attributes(element: Element) -> Attributes:
        found = dict(defaults[element.tag])
        found |= {name: element.get(name) for name in built_in if name in element.attrib}
        values: dict[str, list[Any]] = {}
        for value in element.findall("attvalues/attvalue"):
            key = value.get("for", value.get("id", ""))
            name, kind = keys.get((element.tag, key), (key, None))
            values.setdefault(name, []).append(_typed(value.get("value"), kind))
        # An attribute that changes over time has several values.
        return found | {name: each if each[1:] else each[0] for name, each in values.items()}

    nodes = {_id_of(node): attributes(node) for node in graph.iter("node")}
    default = graph.get("defaultedgetype", "undirected")
    edges = [(edge, attributes(edge), edge.get("type", default)) for edge in graph.iter("edge")]
    return _xml_graph(nodes, edges, default, context, [])


def read_gml(file: Input, context: ReadContext) -> EdgeList:
    """Read a GML file through NetworkX, after rewriting what its parser would get wrong."""
    import networkx

    def rewritten(token: re.Match[str]) -> str:
        if token["digits"]:  # it takes 5e-05 for the number 5 and an attribute `e`
            return f"{token['digits']}.0{token['exponent']}"
        return "edge_key" if token["key"] else token[0]  # it refuses two edges with one key

    context.report.format.append("GML")
    text = _GML_TOKENS.sub(rewritten, file.document(_GRAPH_BYTES))
    # It also refuses a repeated edge unless the graph says that it has some.
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    try:
        graph = networkx.parse_gml(text, label=None)
    except MemoryError:
        raise
    except Exception as error:  # the parser raises whatever a wrong value happens to cause
        raise InvalidInput(f"the GML cannot be read: {quoted(str(error))}") from None
    nodes = dict(graph.nodes(data=True))
    edges = [data | {"source": u, "target": v} for u, v, data in graph.edges(data=True)]
    return graph_from_objects(nodes, edges, graph.is_directed(), context, ["label", "name"])


def _parse_xml(file: Input) -> tuple[Element, Element]:
    """Return the root, with its own namespace removed from all tags, and its one graph."""
    # An editor that saves a file in another encoding leaves a declaration of UTF-8 as it was.
    declared = re.match(rb"""(?i)\s*<\?xml[^>]*encoding=["'](?!utf)([-\w]+)""", file.signature)
    text = file.document(_GRAPH_BYTES, declared[1].decode() if declared else None)
    data = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    refuse_declarations(io.BytesIO(data))
    try:
        root = ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        raise InvalidInput(f"the XML is damaged or cut short: {error}") from None
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if len(graphs := root.findall("graph")) != 1:
        raise InvalidInput(f"the file holds {len(graphs)} graphs: save one in a file of its own")
    return root, graphs[0]


def _typed(text: str | None, kind: str | None) -> Any:
    """Convert a value to its declared type. If that fails it stays text, as it may be unused."""
    if not text:
        return None
    if kind == "boolean":
        return _BOOLEANS.get(text.strip().lower(), text)
    try:
        return _NUMBER_TYPES[kind](text) if kind in _NUMBER_TYPES else text
    except ValueError:
        return text


def _id_of(node: Element) -> str:
    if "id" not in node.attrib:
        raise InvalidInput("a node has no id")
    return node.attrib["id"]


def _xml_graph(
    nodes: dict[str, Attributes],
    edges: list[tuple[Element, Attributes, str]],
    default_direction: str,
    context: ReadContext,
    called: list[str],
) -> EdgeList:
    """Build the graph from each edge's element, attributes and direction.

    If some edges are directed, each of the others becomes an arc each way.
    """
    one_way = [direction in ("directed", "true", "1") for _, _, direction in edges]
    directed = any(one_way) if edges else default_direction == "directed"
    rows = []
    reverse_rows = []
    for number, (element, attributes, _) in enumerate(edges):
        source, target = element.get("source"), element.get("target")
        if source is None or target is None:
            raise InvalidInput(f"edge {number + 1} has no source and target")
        rows.append(attributes | {"source": source, "target": target})
        if directed and not one_way[number] and source != target and not context.options.undirected:
            reverse_rows.append(attributes | {"source": target, "target": source})
    return graph_from_objects(nodes, rows + reverse_rows, directed, context, called)
