"""The gateway's metrics. No label holds a user's text."""

from collections.abc import Iterator
from typing import Final

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from processor.gateway.backend import Backend

_PREFIX: Final = "fdrstream_gateway_"
_BUCKETS: Final = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 15, 60)


class GatewayMetrics:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._registry = CollectorRegistry()
        self._requests = Counter(_PREFIX + "requests", "Requests answered", ["route", "status"], registry=None)
        self._seconds = Histogram(_PREFIX + "request_seconds", "Their time", ["route"], buckets=_BUCKETS, registry=None)
        self._registry.register(self)

    def count(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        backend = self._backend
        lag = backend.lag
        workers = lag.workers
        for each in (*self._requests.collect(), *self._seconds.collect()):
            each.samples = [sample for sample in each.samples if not sample.name.endswith("_created")]
            yield each
        waiting = GaugeMetricFamily(_PREFIX + "waiting", "Requests under way", labels=["kind"])
        for limit in (backend.writes, backend.polls, backend.queries, backend.exports):
            waiting.add_metric([limit.name], limit.waiting)
        yield waiting
        gauges = {
            "ready": ("1 while /readyz answers 200", backend.has_caught_up and not backend.trouble),
            "kafka_answers": ("1 while Kafka answers", lag.kafka_answers),
            "behind_seconds": ("How long a record has waited to be read", lag.model.seconds),
            "workers_behind_seconds": ("How long an event has waited", workers.seconds if workers else None),
            "unreadable_records": (
                "Messages in the output topics that were skipped",
                backend.model.progress.unreadable,
            ),
        }
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, meaning, value=value)

    def text(self) -> bytes:
        return generate_latest(self._registry)
