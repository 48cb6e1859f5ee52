import asyncio
import inspect
import uuid

import pytest

import stackppr
from tests.client.proxy import Proxy


class Awaited:
    """An async client or graph behind blocking calls, so that one test serves both kinds."""

    def __init__(self, inner, runner):
        self._inner, self._runner = inner, runner

    def __getattr__(self, name):
        member = getattr(self._inner, name)
        if not callable(member):
            return member

        def call(*args, **kwargs):
            result = member(*args, **kwargs)
            if name != "graph":
                assert inspect.iscoroutine(result)
                result = self._runner.run(result)
            is_graph = isinstance(result, stackppr.AsyncGraph)
            return Awaited(result, self._runner) if is_graph else result

        return call


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    monkeypatch.delenv("STACKPPR_TOKEN", raising=False)
    monkeypatch.delenv("STACKPPR_URL", raising=False)


@pytest.fixture(params=["blocking", "async"])
def connect(request):
    """Makes clients of one kind, and then of the other."""
    closers = []

    def connect(url, **options):
        if request.param == "blocking":
            closers.append((client := stackppr.Client(url, **options)).close)
        else:
            closers.append((client := Awaited(stackppr.AsyncClient(url, **options), runner)).aclose)
        return client

    with asyncio.Runner() as runner:
        yield connect
        for close in closers:
            close()


@pytest.fixture
def either(connect, server):
    return connect(server.url)


@pytest.fixture
def client(server):
    with stackppr.Client(server.url) as client:
        yield client


@pytest.fixture
def name():
    return f"client-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def proxy(server):
    with Proxy(server.url) as proxy:
        yield proxy
