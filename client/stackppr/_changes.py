"""The operations that change a graph: its edges, its index, or all of it."""

import tempfile
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, Protocol, TypeVar

import numpy as np
from typing_extensions import Unpack

from stackppr import _queries, _update_body, _uploads, _wire
from stackppr._display import show_progress
from stackppr._errors import InvalidInput, JobFailed, ServerError, StackpprError, Timeout
from stackppr._nodes import Nodes, ids
from stackppr._options import Indexing, Reading
from stackppr._records import Job, Update
from stackppr._session import ClientBase, GraphBase, Session, segment
from stackppr._steps import Pause, Send, Steps
from stackppr._wire import JSON

G = TypeVar("G", bound=GraphBase, covariant=True)
Progress = bool | Callable[[Job], object]
Time = float | str | date | np.datetime64


class _HasGraphs(Protocol[G]):
    _session: Session

    def graph(self, name: str) -> G: ...


def create(
    self: _HasGraphs[G],
    name: str,
    edges: Any = (),
    *,
    timeout: float | None = None,
    **options: Unpack[Reading],
) -> Steps[G]:
    """Create a graph, or replace the one of this name, and wait until it answers.

    `edges` is the path of an edge file, rows of (u, v) or (u, v, weight), a DataFrame, a SciPy
    sparse matrix, or a NetworkX or igraph graph. The client's timeout does not apply.
    """
    graph, session = self.graph(name), self._session
    with tempfile.TemporaryDirectory(prefix="stackppr-") as scratch:
        body, params = yield partial(_uploads.upload, edges, options, Path(scratch))
        before = session.written(name)
        request = Send("PUT", graph._path, body, _uploads.HEADERS, params, timeout)
        answer = _wire.read((yield from session.send(request, "other")))
    session.wrote(name, answer["version"], replacing=before)
    graph.report, graph.warnings = answer["read"], answer.get("warnings", [])
    return graph


def drop(self: GraphBase) -> Steps[None]:
    """Delete the graph, from the server's disk too."""
    session = self._session
    before = last = session.written(self.name)
    with suppress(ServerError):  # a damaged graph can be deleted all the same
        last = (yield from _queries.info(self, min_version=0)).version
    yield from session.send(Send("DELETE", self._path), "other")
    # No replica of the old graph reaches this version, and a new graph of its name starts there.
    session.wrote(self.name, last + 1, replacing=before)


def update(
    self: GraphBase,
    *,
    insert: Any = (),
    delete: Any = (),
    add: Any = (),
    delete_nodes: Nodes = (),
    label: Mapping[str, Nodes] | None = None,
    unlabel: Mapping[str, Nodes] | None = None,
    time: Time | None = None,
    type_column: str | None = None,
    idempotency_key: str | None = None,
) -> Steps[Update]:
    """Change the graph: whole or not at all, durably, and once however often it is retried.

    In this order: `delete_nodes`; `delete` edges; `insert` edges, or set their weights; `add` to
    weights; `unlabel`; `label`. Labels are a dict such as {"item": nodes}. Unknown nodes are
    created.

    Edges are rows of (u, v), (u, v, weight) or (u, v, weight, type), or a DataFrame, whose types
    are in `type_column`. In `delete`, (u, v) removes every type, and (u, v, type) only that one.

    On a graph with a half-life, `time` says when the events happened: epoch seconds, ISO 8601 or a
    datetime, which is in UTC unless it has a zone. The default is the request's arrival.
    """
    key = uuid.uuid4().hex if idempotency_key is None else idempotency_key
    if not (isinstance(key, str) and key.isascii() and key.isprintable() and key == key.strip()):
        raise InvalidInput(f"idempotency_key must be printable ASCII text, not {key!r:.80}")
    rest = {
        "delete_nodes": ids(delete_nodes, "delete_nodes").tolist(),
        "unlabel": None if unlabel is None else _update_body.by_label(unlabel, "unlabel"),
        "label": None if label is None else _update_body.by_label(label, "label"),
    }
    rest = {name: given for name, given in rest.items() if given}
    if time is not None:
        rest["time"] = _update_body.event_time(time)
    edges = {"delete": delete, "insert": insert, "add": add}
    body, media_type = _update_body.write(edges, type_column, rest)
    headers = {"content-type": media_type, "idempotency-key": key}
    request = Send("POST", f"{self._path}/edges", body, headers)
    before = self._session.written(self.name)
    try:
        done = Update._of(_wire.read((yield from self._session.send(request, "keyed"))))
    except StackpprError as error:
        error.idempotency_key = key
        raise
    self._session.wrote(self.name, done.version, replacing=None if done.replayed else before)
    return done


def add(
    self: GraphBase,
    edges: Any,
    *,
    time: Time | None = None,
    type_column: str | None = None,
    idempotency_key: str | None = None,
) -> Steps[Update]:
    """Add to weights: rows of (u, v) add 1, and (u, v, amount) any amount. Short for `update`."""
    return update(
        self, add=edges, time=time, type_column=type_column, idempotency_key=idempotency_key
    )


def delete_nodes(
    self: GraphBase, nodes: Nodes, *, idempotency_key: str | None = None
) -> Steps[Update]:
    """Remove nodes, with their edges and labels. Short for `update`."""
    return update(self, delete_nodes=nodes, idempotency_key=idempotency_key)


def label(
    self: GraphBase, name: str, nodes: Nodes, *, idempotency_key: str | None = None
) -> Steps[Update]:
    """Give nodes a label, creating those that are unknown. Short for `update`."""
    return update(self, label={name: nodes}, idempotency_key=idempotency_key)


def unlabel(
    self: GraphBase, name: str, nodes: Nodes, *, idempotency_key: str | None = None
) -> Steps[Update]:
    """Take a label from nodes. Short for `update`."""
    return update(self, unlabel={name: nodes}, idempotency_key=idempotency_key)


def rebuild(
    self: GraphBase,
    *,
    wait: bool = True,
    progress: Progress = False,
    drop_below: float | None = None,
    **settings: Unpack[Indexing],
) -> Steps[Job]:
    """Index the graph anew, while it goes on answering. `progress` is as for `Client.wait`.

    `drop_below` removes the edges whose weight, as of the latest event, is below it.
    """
    dropping = {} if drop_below is None else {"drop_below": drop_below}
    body = _wire.write_json({**settings, **dropping})
    request = Send("POST", f"{self._path}/rebuild", body, {"content-type": JSON})
    started = Job._of(_wire.read((yield from self._session.send(request, "other"))))
    return (yield from wait_for(self, started, progress=progress)) if wait else started


def get_job(self: ClientBase, id: str) -> Steps[Job]:
    """A rebuild's state and progress."""
    request = Send("GET", f"/v1/jobs/{segment(id, 'job')}")
    return Job._of(_wire.read((yield from self._session.send(request, "read"))))


def wait_for(
    self: ClientBase, job: Job | str, *, progress: Progress = False, timeout: float | None = None
) -> Steps[Job]:
    """Wait until a job is done, or raise JobFailed.

    `progress` is True for a line on stderr, or a function that is called with the job as it moves.
    """
    report = _show if progress is True else progress
    started, last = monotonic(), None
    while True:
        now = yield from get_job(self, job.id if isinstance(job, Job) else job)
        if report and now != last:
            report(last := now)
        if now.state == "done":
            return now
        if now.state == "failed":
            raise JobFailed(f"rebuilding {now.graph!r} failed: {now.error}")
        waited = monotonic() - started
        if timeout is not None and waited >= timeout:
            raise Timeout(f"job {now.id} is at {now.progress:.0%} after {timeout:g} s, and goes on")
        yield Pause(min(0.02 + waited / 10, 1.0))


def _show(job: Job) -> None:
    end = None if job.state == "running" else job.state
    show_progress(f"Rebuilding {job.graph}", job.progress, end)
