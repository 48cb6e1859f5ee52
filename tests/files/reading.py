"""Read bytes as a file, and see the result as plain Python."""

from stackppr_server.indexer.graph import Graph
from stackppr_server.storage.edgefiles import ReadOptions, read_edges


def plain(edges):
    """(nodes, {(source, target): weight or None}, directed), once repeats are merged."""
    offsets, targets, weights = Graph.from_edges(edges).packed()
    ids = edges.ids.array.tolist()
    arcs = {
        (ids[u], ids[targets[slot]]): None if weights is None else weights[slot]
        for u in range(len(ids))
        for slot in range(offsets[u], offsets[u + 1])
    }
    return set(ids), arcs, edges.directed


def read(folder, content, max_bytes=None, **options):
    path = folder / "edges"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_edges(path, ReadOptions(**options), max_bytes)


def arcs(folder, content, **options):
    return plain(read(folder, content, **options)[0])[1]


def labels(edges):
    return {name: set(edges.ids.names(nodes)) for name, nodes in edges.labels.items() if len(nodes)}
