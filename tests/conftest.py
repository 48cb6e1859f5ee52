import pytest

from tests.servers import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server with default settings for all tests that need no other. Name graphs uniquely."""
    with Server(tmp_path_factory.mktemp("data")) as running:
        yield running
