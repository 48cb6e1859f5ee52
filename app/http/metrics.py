"""What /metrics shows. Requests are counted as they pass; the rest is read when it is scraped."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics
from prometheus_client.registry import Collector

from stackppr_server.app.http.lanes import Lane
from stackppr_server.app.service import Service

_SECONDS = [step / 10**power for power in range(4, -2, -1) for step in (1, 2.5, 5)]

# A field of the service's `GraphStats`: its metric, and what that means.
_GRAPH_GAUGES = {
    "version": ("graph_version", "The last update applied."),
    "log_lag": ("log_lag_updates", "Updates in the log that are not yet applied here."),
    "log_pending": ("log_pending_updates", "Updates that a restart would replay."),
    "memory_bytes": ("graph_memory_bytes", "Memory of the graph and its index."),
    "forest_cache_bytes": ("forest_cache_bytes", "Memory of the adapted forests."),
}
_GRAPH_COUNTERS = {
    "forest_hits": ("forest_cache_hits", "Times that forests for an alpha were at hand."),
    "forest_misses": ("forest_cache_misses", "Times that they were not."),
    "adaptations": ("adaptations", "Adaptations of the forests to an alpha."),
    "checkpoints": ("checkpoints", "Snapshots written."),
}


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "stackppr_requests", "HTTP requests.", ["route", "status"], registry=registry
        )
        self.queries = Histogram(
            "stackppr_query_seconds",
            "Time to answer a query.",
            ["query", "method"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.repairs = Histogram(
            "stackppr_repair_seconds",
            "Time to apply an update and repair the index.",
            ["graph"],
            buckets=_SECONDS,
            registry=registry,
        )

    def repaired(self, graph: str, seconds: float) -> None:
        self.repairs.labels(graph).observe(seconds)

    def watch(self, service: Service, lanes: Sequence[Lane]) -> None:
        self.registry.register(_Readings(service, lanes))


class _Readings(Collector):
    def __init__(self, service: Service, lanes: Sequence[Lane]) -> None:
        self._service, self._lanes = service, lanes

    def collect(self) -> Iterator[Metric]:
        stats = self._service.stats()
        tables = (GaugeMetricFamily, _GRAPH_GAUGES), (CounterMetricFamily, _GRAPH_COUNTERS)
        for family, table in tables:
            for field, (name, meaning) in table.items():
                metric = family(f"stackppr_{name}", meaning, labels=["graph"])
                for graph, figures in stats.graphs.items():
                    metric.add_metric([graph], getattr(figures, field))
                yield metric
        yield GaugeMetricFamily(
            "stackppr_failed_graphs", "Graphs that could not be loaded.", stats.failed_graphs
        )
        yield CounterMetricFamily(
            "stackppr_result_cache_hits", "Answers found in the shared cache.", stats.cache_hits
        )
        yield CounterMetricFamily(
            "stackppr_result_cache_misses", "Answers not found there.", stats.cache_misses
        )
        tasks = GaugeMetricFamily("stackppr_tasks", "Requests that run or wait.", labels=["lane"])
        for lane in self._lanes:
            tasks.add_metric([lane.name], len(lane))
        yield tasks
