"""The operations that ask about the server as a whole."""

from stackppr import _wire
from stackppr._errors import StackpprError, Timeout, Unavailable, from_problem
from stackppr._records import GraphInfo
from stackppr._session import ClientBase
from stackppr._steps import Send, Steps
from stackppr._wire import Fields


def graphs(self: ClientBase) -> Steps[dict[str, GraphInfo]]:
    """Every graph that can answer, by name."""
    return {each["name"]: GraphInfo._of(each) for each in (yield from _listing(self))["graphs"]}


def failed_graphs(self: ClientBase) -> Steps[dict[str, StackpprError]]:
    """The graphs that cannot answer, or cannot be changed, and why."""
    return {name: from_problem(why) for name, why in (yield from _listing(self))["failed"].items()}


def _listing(client: ClientBase) -> Steps[Fields]:
    return _wire.read((yield from client._session.send(Send("GET", "/v1/graphs"), "read")))


def alive(self: ClientBase) -> Steps[bool]:
    """Whether the server's process answers. Asks once."""
    return _probe(self, "/healthz")


def ready(self: ClientBase, *, strict: bool = False) -> Steps[bool]:
    """Whether the server has loaded its graphs and compiled its kernels. Asks once.

    With `strict`, a graph that has failed also counts against it.
    """
    return _probe(self, "/readyz?strict=true" if strict else "/readyz")


def _probe(client: ClientBase, path: str) -> Steps[bool]:
    try:
        yield from client._session.send(Send("GET", path), "read", retry=False)
    except (Unavailable, Timeout):
        return False
    return True


def metrics(self: ClientBase) -> Steps[str]:
    """The server's metrics, as Prometheus reads them."""
    return (yield from self._session.send(Send("GET", "/metrics"), "read")).text
