from django.apps import AppConfig
from django.conf import settings

from jobs.privacy import redaction


class OutboxConfig(AppConfig):
    name = "jobs.outbox"
    verbose_name = "Outbox"

    def ready(self) -> None:
        from jobs.outbox import receivers  # noqa: F401

        # A bad pattern stops the start, and not the first job that has something to send.
        redaction.custom_patterns(tuple(settings.AGENTOPS_REDACT_PATTERNS))
