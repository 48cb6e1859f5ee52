"""This module reads Pajek networks.

NetworkX's reader is not used, because it loses the edges of list sections, and the directions in a
file that has both arcs and edges.
"""

import re

from indexer.errors import InvalidInput
from indexer.graph.edges import EdgeList
from storage.edgefiles.formats.objects import Attributes, graph_from_objects
from storage.edgefiles.options import ReadContext
from storage.edgefiles.report import quoted
from storage.edgefiles.unpack import Input
from storage.edgefiles.weights import is_number

_CELL = re.compile(r'"([^"]*)"|(\S+)')
_OBJECT_BYTES, _NODE_BYTES = 200, 800  # for each byte of the file, and each declared node
_SECTIONS = ("*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix", "*network")


def read_pajek(file: Input, context: ReadContext) -> EdgeList:
    """Read the vertices, arcs and edges of a Pajek file."""
    nodes: dict[int, Attributes] = {}
    links: dict[bool, list[Attributes]] = {True: [], False: []}  # by whether they are directed
    section = ""
    row = 0
    first_kind = 0
    for line, text in enumerate(file.document(_OBJECT_BYTES).splitlines(), 1):
        cells = [quoted_cell or bare for quoted_cell, bare in _CELL.findall(text)]
        if not cells or cells[0].startswith("%"):
            continue
        try:
            if cells[0].startswith("*"):
                section = cells[0].lower()
                row = 0
                if section not in _SECTIONS or (section == "*vertices" and nodes):
                    context.report.warnings.append(f"from line {line} on, the file was not read")
                    break
                if section == "*vertices":
                    first_kind = int(cells[2]) if cells[2:] else 0  # a two-mode network
                    nodes = _nodes(int(cells[1]), first_kind, context)
            elif section == "*vertices":
                nodes[int(cells[0])]["label"] = cells[1] if cells[1:] else cells[0]
            else:
                row += 1
                for source, target, weight in _links(section, cells, row, first_kind):
                    if source not in nodes or target not in nodes:
                        raise KeyError
                    link = {"source": source, "target": target}
                    links[not section.startswith("*edges")].append(link | weight)
        except (ValueError, LookupError):
            raise InvalidInput(
                f"line {line} should have node numbers from 1 to {len(nodes):,}: {quoted(text)}"
            ) from None
    context.report.format.append("Pajek")
    arcs, edges = links[True], links[False]
    directed = bool(arcs) and not first_kind
    if directed and not context.options.undirected:
        loopless = (edge for edge in edges if edge["source"] != edge["target"])
        arcs += [edge | {"source": edge["target"], "target": edge["source"]} for edge in loopless]
    return graph_from_objects(nodes, arcs + edges, directed, context, ["label"])


def _nodes(count: int, first_kind: int, context: ReadContext) -> dict[int, Attributes]:
    context.limits.check_nodes(count, 0)
    context.limits.reserve(
        count * _NODE_BYTES, f"the file declares {count:,} nodes, which would take"
    )
    return {
        node: {"bipartite": int(node > first_kind)} if first_kind else {}
        for node in range(1, count + 1)
    }


def _links(
    section: str, cells: list[str], row: int, first_kind: int
) -> list[tuple[int, int, Attributes]]:
    if section == "*matrix":
        entries = enumerate(map(float, cells), first_kind + 1)
        return [(row, column, {"weight": value}) for column, value in entries if value]
    if section.endswith("list"):
        return [(int(cells[0]), int(cell), {}) for cell in cells[1:]]
    weight = {"weight": cells[2]} if cells[2:] and is_number(cells[2]) else {}
    return [(int(cells[0]), int(cells[1]), weight)]
