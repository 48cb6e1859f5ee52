"""Finds how many cores and how much memory this process may use, inside a container too."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cores(root: Path = Path("/")) -> int:
    """Return the number of cores, which a control group's CPU quota may lower."""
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
    """Return the machine's memory, or the lowest limit of this process's control groups."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _groups(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group, name)
    return min(limits)


def _numbers(group: Path, *names: str) -> list[int]:
    """Return the numbers in a group's files, or none if one is missing or says `max`."""
    try:
        return [int(word) for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, v1 or v2, and of all above them."""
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
