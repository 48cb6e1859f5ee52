import pytest

from tests.durability.model import ring
from tests.redis_server import RedisServer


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
