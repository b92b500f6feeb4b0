from django.apps import AppConfig
from django.conf import settings


class OtlpConfig(AppConfig):
    name = "observability.otlp"

    def ready(self) -> None:
        if settings.AGENTOPS_OTLP_ENDPOINT:
            from observability.otlp.export import TraceExport

            TraceExport().connect()
