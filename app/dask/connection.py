"""Connects to a Dask scheduler, checks that its workers can do a job, and loads graphs on them."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from indexer.compiler.cache import IS_INSTALLED, source_digest
from indexer.errors import InvalidInput
from storage.errors import Unavailable

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """Yield a client of the scheduler at `address`, and explain the cluster's failures."""
    try:
        import distributed
        from distributed.comm import CommClosedError
    except ImportError:
        raise InvalidInput(
            "--scheduler needs Dask, which is not installed: install stackppr with its "
            "'dask' extra, as in pip install '.[dask]'"
        ) from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise Unavailable(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            _check_installs(client)
            yield client
        except distributed.KilledWorker:
            raise Unavailable(
                "Dask workers died again and again; each needs memory for the whole graph"
            ) from None
        except (CommClosedError, CancelledError, distributed.client.ClosedClientError) as error:
            raise Unavailable(f"lost the Dask scheduler at {address}") from error


def _check_installs(client: "Client") -> None:
    try:
        client.wait_for_workers(1, _WORKER_SECONDS)
    except TimeoutError:
        raise Unavailable(f"the Dask scheduler got no worker in {_WORKER_SECONDS} s") from None
    rule = "the Dask scheduler and its workers need this release of stackppr installed"
    if not IS_INSTALLED:  # tasks name their modules, which an install holds under another name
        rule = (
            "this command runs straight from a checkout, which installed Dask workers cannot "
            "import. Use the installed `stackppr` command, which may be an editable install, "
            "or else run the scheduler and its workers from the same checkout"
        )
    try:
        client.run_on_scheduler(source_digest)
        digests = client.run(source_digest, on_error="return")
    except ImportError as error:
        raise Unavailable(f"{rule} ({error})") from None
    for worker, digest in digests.items():
        if not isinstance(digest, OSError) and digest != source_digest():  # OSError: it just died
            raise Unavailable(f"{rule} (the worker {worker} has other code)")


@contextmanager
def sharing_folder(client: "Client", folder: Path) -> Iterator[None]:
    """Check that every worker can see `folder`. Afterwards they free what they loaded from it."""
    for worker, seen in client.run(Path.is_dir, folder, on_error="ignore").items():
        if not seen:
            raise Unavailable(
                f"the Dask worker {worker} cannot see {folder}: workers need the data directory "
                "at the same path, on a shared volume"
            )
    try:
        yield
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.run(_release, folder, on_error="ignore")


_loaded: dict[Path, Any] = {}
_loading = threading.Lock()


def load_once(folder: Path, load: Callable[[], T]) -> T:
    """Return `load()`, which a worker calls only for the first of its tasks on this folder."""
    with _loading:
        if folder not in _loaded:
            for ended in [other for other in _loaded if not other.exists()]:
                _release(ended)
            _loaded[folder] = load()
        return _loaded[folder]


def _release(folder: Path) -> None:
    _loaded.pop(folder, None)
