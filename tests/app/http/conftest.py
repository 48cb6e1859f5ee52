import pytest

from tests.servers import Server

TOKENS = {"read": "r-3f9a1c", "write": "w-77b2e0", "admin": "a-c41d58"}
SMALL_LIMITS = {
    "max_body": 20_000,
    "max_upload": "1MB",
    "max_unpacked": "2MB",
    "max_seeds": 50,
    "max_results": 100,
    "max_batch": 5,
    "max_edges": 10,
    "max_queue": 1,
    "threads": 2,
    "query_timeout": 1.5,
    "build_timeout": 5,
}


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    """A server with three tokens and small limits, all set by variables. `http` is the admin's."""
    settings = SMALL_LIMITS | {f"{role}_token": token for role, token in TOKENS.items()}
    env = {f"STACKPPR_{name.upper()}": value for name, value in settings.items()}
    with Server(tmp_path_factory.mktemp("guarded"), env=env, token=TOKENS["admin"]) as running:
        running.tokens = TOKENS
        running.create("ring", [(u, (u + 1) % 200) for u in range(200)])
        yield running
