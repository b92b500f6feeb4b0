from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from jobs.outbox.channels import DeliveryError
from observability.langsmith.api import Api
from observability.langsmith.round_trip import round_trip


class Command(BaseCommand):
    help = "Send a made-up trace to your LangSmith account, read it back and compare the figures."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--timeout", type=int, default=60, help="Seconds to wait for the trace to show (60)."
        )

    def handle(self, *args: Any, **options: Any) -> None:
        if not settings.LANGSMITH_TRACING:
            raise CommandError("LANGSMITH_TRACING is off, so nothing was sent. Set it to true.")
        try:
            with Api() as api:
                for success in round_trip(api, wait_seconds=options["timeout"]):
                    self.stdout.write(success)
        except DeliveryError as error:
            raise CommandError(error) from error
