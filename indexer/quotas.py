"""How many cores and how much memory this process may use: the machine's, or its container's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cores(root: Path = Path("/")) -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares: list[float] = [count or 1]
    for group in _groups(root, "cpu"):
        match _numbers(group, "cpu.max") or _numbers(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        ):
            case [quota, period] if quota > 0:
                shares.append(quota / period)
    return math.ceil(min(shares))


def memory_bytes(root: Path = Path("/")) -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _groups(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group, name)
    return min(limits)


def _numbers(group: Path, *names: str) -> list[int]:
    """Nothing where a file is missing or says `max`: both mean that there is no limit."""
    try:
        return [int(word) for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control groups, v1 or v2, and of every group above them."""
    with suppress(OSError):
        member_of = {}
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                member_of["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
        for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
            _, _, _, top, mounted_at, *_, kind, _, options = line.split(" ")
            if kind in member_of and (kind == "cgroup2" or controller in options.split(",")):
                # A container is shown its own group as the top, under whatever name.
                group = member_of[kind]
                below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                yield from (root / mounted_at[1:] / each for each in (below, *below.parents))
