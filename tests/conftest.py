import pytest

from indexer.compiler import kernel
from tests.servers import Server

kernel.CHECK_TYPES = True  # servers that the tests start go without, as they do in use


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server with default settings for all tests that need no other. Name graphs uniquely."""
    with Server(tmp_path_factory.mktemp("data")) as running:
        yield running
