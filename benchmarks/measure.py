"""Timing, and the forms that figures take in the report."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def timed(call: Callable[..., T], *arguments: Any, **named: Any) -> tuple[float, T]:
    started = time.perf_counter()
    result = call(*arguments, **named)
    return time.perf_counter() - started, result


def computed(call: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """Like `timed`, in this thread's CPU time."""
    started = time.thread_time()
    result = call(*arguments)
    return time.thread_time() - started, result


def cold(calls: Iterable[Callable[[], Any]]) -> float:
    """The median time, with the processor's caches emptied of what earlier runs left there."""
    np.ones(2**25).sum()
    return float(np.median([computed(call)[0] for call in calls]))


def in_turns(rounds: int, **measures: Callable[[], float]) -> dict[str, float]:
    """Medians of short runs in turn, so that a slow minute of the machine weighs on all alike."""
    runs = [[measure() for measure in measures.values()] for _ in range(rounds)]
    return dict(zip(measures, np.median(runs, axis=0).tolist(), strict=True))


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def figure(value: float) -> str:
    """Two or three digits, with no exponent."""
    if value >= 99.95:
        return f"{float(f'{value:.3g}'):,.0f}"
    return np.format_float_positional(value, 3 if value >= 10 else 2, fractional=False, trim="-")


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-4 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def size(count: float) -> str:
    return f"{figure(count / 1e9)} GB" if count >= 1e9 else f"{figure(count / 1e6)} MB"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def section(title: str, *blocks: str) -> str:
    return "\n\n".join([f"## {title}", *blocks]) + "\n"


def at_least(work: str, value: float, goal: float) -> list[str]:
    """Return a row for a table of targets."""
    return [work, f"{value:.3g}", f"≥ {goal}", verdict(value >= goal)]


def at_most(work: str, value: float, goal: float) -> list[str]:
    """Return a row for a table of targets."""
    return [work, f"{value:.3g}", f"≤ {goal}", verdict(value <= goal)]
