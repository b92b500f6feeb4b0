from typing import Any

from django.apps import AppConfig


class MetricsConfig(AppConfig):
    name = "observability.metrics"

    def ready(self) -> None:
        from jobs.signals import process_started
        from observability.metrics.recording import connect_receivers

        connect_receivers()
        process_started.connect(_serve_metrics)


def _serve_metrics(sender: str, **kwargs: Any) -> None:
    if sender in ("api", "worker"):
        from observability.metrics.exporter import serve_metrics  # Commands need no SDK.

        serve_metrics(sender)
