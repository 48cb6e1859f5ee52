"""Implements the operations that ask about the server as a whole."""

from stackppr import _wire
from stackppr._errors import StackpprError, Timeout, Unavailable, from_problem
from stackppr._records import GraphInfo
from stackppr._session import ClientBase
from stackppr._steps import Send, Steps
from stackppr._wire import Fields


def graphs(self: ClientBase) -> Steps[dict[str, GraphInfo]]:
    """Return the description of every graph that can answer, by name."""
    return {each["name"]: GraphInfo._of(each) for each in (yield from _listing(self))["graphs"]}


def failed_graphs(self: ClientBase) -> Steps[dict[str, StackpprError]]:
    """Return the error of each graph that cannot answer or cannot be changed, by name."""
    return {name: from_problem(why) for name, why in (yield from _listing(self))["failed"].items()}


def _listing(client: ClientBase) -> Steps[Fields]:
    return _wire.read((yield from client._session.send(Send("GET", "/v1/graphs"), "read")))


def alive(self: ClientBase) -> Steps[bool]:
    """Return whether the server's process answers. The request is not retried."""
    return _probe(self, "/healthz")


def ready(self: ClientBase, *, strict: bool = False) -> Steps[bool]:
    """Return whether the server has loaded its graphs and compiled its kernels.

    With `strict`, it is not ready while any graph has failed. The request is not retried.
    """
    return _probe(self, "/readyz?strict=true" if strict else "/readyz")


def _probe(client: ClientBase, path: str) -> Steps[bool]:
    try:
        yield from client._session.send(Send("GET", path), "read", retry=False)
    except (Unavailable, Timeout):
        return False
    return True


def metrics(self: ClientBase) -> Steps[str]:
    """Return the server's metrics in Prometheus's text format."""
    return (yield from self._session.send(Send("GET", "/metrics"), "read")).text
