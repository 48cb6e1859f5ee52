import pytest

from indexer.compiler import kernel
from tests.durability.model import ring
from tests.redis_server import RedisServer
from tests.servers import Server

kernel.CHECK_TYPES = True  # servers that the tests start go without, as they do in use


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server with default settings for all tests that need no other. Name graphs uniquely."""
    with Server(tmp_path_factory.mktemp("data")) as running:
        yield running


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def model(data):
    """The model of graph `g`, which is in `data` at version 0."""
    model = ring()
    model.install(data)
    return model


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path / "redis") as server:
        yield server
