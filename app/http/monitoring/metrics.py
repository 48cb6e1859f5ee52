"""Collects what /metrics shows, for all workers together.

Requests are counted as they pass. Other figures are read when Prometheus asks for them.
"""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics
from prometheus_client.registry import Collector

from app.http.executors.bounded import BoundedExecutor
from app.http.processes.shared_state import SharedState
from app.service import Service

# For each metric: its name, meaning and type, and the name, labels and value of each sample.
Report = list[tuple[str, str, str, list[Any]]]

_SECONDS = [step / 10**power for power in range(4, -2, -1) for step in (1, 2.5, 5)]

# A field of the service's `GraphStats`: its metric, and what that means.
_GRAPH_GAUGES = {
    "version": ("graph_version", "The last update applied."),
    "log_lag": ("log_lag_updates", "Updates in the log that are not yet applied here."),
    "log_pending": ("log_pending_updates", "Updates that a restart would replay."),
    "failing": ("graph_failing", "1 if it answers, but cannot follow its log or take updates."),
    "memory_bytes": ("graph_memory_bytes", "Memory of the graph and its index."),
    "forest_cache_bytes": ("forest_cache_bytes", "Memory of the adapted forests."),
}
_GRAPH_COUNTERS = {
    "forest_hits": ("forest_cache_hits", "Times that forests for an alpha were at hand."),
    "forest_misses": ("forest_cache_misses", "Times that forests for an alpha were not cached."),
    "adaptations": ("adaptations", "Adaptations of the forests to an alpha."),
    "checkpoints": ("checkpoints", "Snapshots written."),
}
# Workers' figures add up, except where each describes the same thing.
_NOT_SUMMED: dict[str, Callable[[float, float], float]] = {
    "stackppr_graph_version": max,
    "stackppr_graph_failing": max,
    "stackppr_graph_memory_bytes": max,
    "stackppr_log_lag_updates": max,
    "stackppr_log_pending_updates": max,
    "stackppr_repair_seconds": max,
    "stackppr_failed_graphs": max,
    "process_start_time_seconds": min,
}


class Metrics(Collector):
    """Records this worker's metrics, and merges them with those of the other workers."""

    def __init__(self, shared: SharedState) -> None:
        disable_created_metrics()
        self._shared = shared
        self._own = CollectorRegistry()
        self._requests: Counter[tuple[str, int]] = Counter()
        # A worker goes on from the counts of the one that it replaces, or the sums would fall.
        earlier = shared.last_report(shared.this_worker) if shared.workers > 1 else None
        self._inherited: Report = [each for each in earlier or () if each[2] != "gauge"]
        ProcessCollector(registry=self._own)
        self.queries = Histogram(
            "stackppr_query_seconds",
            "Time to answer a query.",
            ["query", "method"],
            buckets=_SECONDS,
            registry=self._own,
        )
        self._repairs = Histogram(
            "stackppr_repair_seconds",
            "Time to apply a group of updates. The index is repaired later.",
            ["graph"],
            buckets=_SECONDS,
            registry=self._own,
        )
        self._repaired: set[str] = set()
        self._tidy_at = 100

    def count(self, route: str, status: int) -> None:
        """Count one HTTP request."""
        self._requests[route, status] += 1

    def repaired(self, graph: str, seconds: float) -> None:
        """Record the time that a group of updates took to apply."""
        self._repaired.add(graph)
        if len(self._repaired) > self._tidy_at:  # for a server that nobody scrapes
            self._forget_deleted()
        self._repairs.labels(graph).observe(seconds)

    def watch(self, service: Service, executors: Sequence[BoundedExecutor]) -> None:
        """Name the service and the executors whose figures are reported."""
        self._service = service
        self._executors = executors

    def text(self) -> bytes:
        """Return the whole server's metrics in Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """Yield the whole server's metrics, as prometheus_client asks of a collector."""
        shared = self._shared
        account = self._shared.account
        reports = shared.gather_reports() if shared.workers > 1 else [self.report()]
        exists = set(self._service.directory.names())
        for name, meaning, kind, samples in _merged(reports):
            metric = Metric(name, meaning, kind)
            for sample, labels, value in samples:
                if "graph" not in labels or labels["graph"] in exists:
                    metric.add_sample(sample, labels, value)
            yield metric
        for name, meaning, value in (
            ("workers", "Workers that are ready and respond.", shared.serving_workers()),
            ("memory_budget_bytes", "The server's --memory.", account.size),
            ("memory_kept_bytes", "Budget used by what stays in memory.", sum(account.kept)),
            ("memory_reserved_bytes", "Budget that work has reserved.", sum(account.reserved)),
        ):
            yield GaugeMetricFamily(f"stackppr_{name}", meaning, value)
        yield CounterMetricFamily(
            "stackppr_worker_restarts", "Workers replaced.", shared.restarts[0]
        )

    def report(self) -> Report:
        """Return this worker's metrics in a form that can be sent as JSON."""
        self._forget_deleted()
        own: Report = [
            (each.name, each.documentation, each.type, [sample[:3] for sample in each.samples])
            for each in (*self._own.collect(), *self._readings())
        ]
        return _merged([own, self._inherited], operator.add) if self._inherited else own

    def _forget_deleted(self) -> None:
        exists = {None, *self._service.directory.names()}
        for graph in self._repaired - exists:
            self._repaired.discard(graph)
            with suppress(KeyError):
                self._repairs.remove(graph)
        self._tidy_at = 2 * len(exists) + 100
        for *_, samples in self._inherited:
            samples[:] = [each for each in samples if each[1].get("graph") in exists]

    def _readings(self) -> Iterator[Metric]:
        stats = self._service.stats()
        tables = (GaugeMetricFamily, _GRAPH_GAUGES), (CounterMetricFamily, _GRAPH_COUNTERS)
        for family, table in tables:
            for field, (name, meaning) in table.items():
                metric = family(f"stackppr_{name}", meaning, labels=["graph"])
                for graph, figures in stats.graphs.items():
                    metric.add_metric([graph], getattr(figures, field))
                yield metric
        yield GaugeMetricFamily(
            "stackppr_failed_graphs",
            "Graphs that cannot be loaded, follow their log or take updates.",
            stats.failed_graphs,
        )
        yield CounterMetricFamily(
            "stackppr_result_cache_hits", "Answers found in the shared cache.", stats.cache_hits
        )
        yield CounterMetricFamily(
            "stackppr_result_cache_misses", "Shared cache misses.", stats.cache_misses
        )
        requests = CounterMetricFamily(
            "stackppr_requests", "HTTP requests.", labels=["route", "status"]
        )
        for (route, status), count in dict(self._requests).items():
            requests.add_metric([route, str(status)], count)
        yield requests
        tasks = GaugeMetricFamily("stackppr_tasks", "Requests that run or wait.", labels=["lane"])
        for executor in self._executors:
            committing = self._service.waiting_updates() if executor.name == "update" else 0
            tasks.add_metric([executor.name], len(executor) + committing)
        yield tasks


def _merged(reports: Iterable[Report], always: Callable[..., float] | None = None) -> Report:
    """Merge reports, combining equal series by `always` or else by the rule for their metric."""
    metrics: dict[tuple[str, str, str], dict[Any, Any]] = {}
    for report in reports:
        for name, meaning, kind, samples in report:
            merged = metrics.setdefault((name, meaning, kind), {})
            combine = always or _NOT_SUMMED.get(name, operator.add)
            for sample, labels, value in samples:
                if (key := (sample, *labels.values())) in merged:
                    value = combine(merged[key][2], value)
                merged[key] = sample, labels, value
    return [(*metric, list(samples.values())) for metric, samples in metrics.items()]
