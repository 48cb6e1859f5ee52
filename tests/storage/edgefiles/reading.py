"""Read bytes as a file, and see the result as plain Python."""

import io
import re
import shlex
import signal
import sys
import zipfile
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

from app.cli import main
from indexer.graph.graph import Graph
from stackppr._uploads import upload
from storage.edgefiles import ReadOptions, read_edges


def plain(edges):
    """(nodes, {(source, target): weight or None}, directed), once repeats are merged."""
    span, targets, weights = Graph.from_edges(edges).out[:3]
    ids = edges.ids.array.tolist()
    arcs = {
        (ids[u], ids[targets[slot]]): weights[slot] if len(weights) else None
        for u in range(len(ids))
        for slot in range(span[u, 0], span[u].sum())
    }
    return set(ids), arcs, edges.directed


def read(folder, content, max_bytes=None, **options):
    path = folder / "edges"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_edges(path, ReadOptions(**options), max_bytes)


def uploaded(folder, edges, **options):
    """Read what the client's `create` would send, as the server does."""
    body, parameters = upload(edges, options, folder)
    return read(folder, body if isinstance(body, bytes) else body.read_bytes(), **parameters)


def arcs(folder, content, **options):
    return plain(read(folder, content, **options)[0])[1]


def labels(edges):
    return {name: set(edges.ids.names(nodes)) for name, nodes in edges.labels.items() if len(nodes)}


def graph(text):
    """Arcs from `1>2 a~b*2.5`: one way, and both ways with a weight."""
    found = {}
    for source, way, target, weight in re.findall(r"([^\s>~]+)([>~])([^\s*]+)(?:\*(\S+))?", text):
        ends = tuple(
            int(end) if re.fullmatch(r"0|[1-9]\d*", end) else end for end in (source, target)
        )
        for arc in (ends, ends[::-1])[: 1 + (way == "~")]:
            found[arc] = float(weight) if weight else None
    if any(isinstance(end, str) for arc in found for end in arc):
        return {(str(u), str(v)): weight for (u, v), weight in found.items()}
    return found


def command(*arguments):
    """Run `stackppr` in this process, which saves seconds of imports. A failure is a SystemExit."""
    out, err = (io.TextIOWrapper(io.BytesIO(), write_through=True) for _ in range(2))
    before, sys.argv = sys.argv, ["stackppr", *map(str, arguments)]
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            main()
    except SystemExit as end:
        if end.code:
            raise
    finally:
        sys.argv = before
        signal.signal(signal.SIGTERM, handler)
    return SimpleNamespace(
        stdout=out.buffer.getvalue().decode(), stderr=err.buffer.getvalue().decode()
    )


def options_of(flags):
    """Command-line flags as the fields of ReadOptions."""
    options = {}
    for flag in filter(None, f" {flags}".rstrip().split(" --")):
        name, *value = shlex.split(flag)
        key = name.removeprefix("no-").replace("-", "_")
        options[key] = value[0] if value else not name.startswith("no-")
    return options | {key: int(options[key]) for key in options.keys() & {"skip_lines"}}


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()
