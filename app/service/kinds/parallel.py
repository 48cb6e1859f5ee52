"""These functions share one request's work among all cores."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from indexer.quotas import cores
from queries.kernels.sweep import BLOCK_SIZE

T = TypeVar("T")
R = TypeVar("R")

_LONGEST_PIECE = 4 * BLOCK_SIZE  # sources; longer pieces would leave a core idle at the end


def split_for_cores(sources: Sequence[T]) -> list[Sequence[T]]:
    """Split sources into tasks. Each is a whole number of sweep blocks, if there are enough."""
    size = max(math.ceil(len(sources) / cores()), 1)
    if size > BLOCK_SIZE:
        size = min(max(size // 4 // BLOCK_SIZE, 1) * BLOCK_SIZE, _LONGEST_PIECE)
    return [sources[first : first + size] for first in range(0, len(sources), size)]


def map_on_cores(work: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Run the tasks on threads and return their results in order. None starts after a failure."""
    if (threads := min(cores(), len(tasks))) <= 1:
        return [work(task) for task in tasks]
    todo = enumerate(tasks)
    failed = threading.Event()
    results: dict[int, R] = {}

    def drain(_: int) -> None:
        try:
            for place, task in todo:
                if not failed.is_set():
                    results[place] = work(task)
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(drain, range(threads)))
    return [results[place] for place in range(len(tasks))]
