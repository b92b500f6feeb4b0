"""A metrics port for a command that has gauges of its own, and no jobs."""

from collections.abc import Callable, Iterable

from django.conf import settings
from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.registry import Collector

# name, help, labels, value
Gauge = tuple[str, str, dict[str, str], float]


class _Gauges(Collector):
    def __init__(self, read: Callable[[], Iterable[Gauge]]) -> None:
        self._read = read

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for name, description, labels, value in self._read():
            family = families.setdefault(name, Metric(name, description, "gauge"))
            family.add_sample(name, labels, value)
        return families.values()


def serve_gauges(*, port: int, read: Callable[[], Iterable[Gauge]]) -> Callable[[], None]:
    """Call `read` at each scrape, until the returned function is called. May raise `OSError`."""
    registry = CollectorRegistry()
    registry.register(_Gauges(read))
    server, _ = start_http_server(port, settings.AGENTOPS_METRICS_HOST, registry)

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop
