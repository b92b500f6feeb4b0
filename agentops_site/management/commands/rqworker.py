"""Stands in for django-rq's command, which would fork for each job and keep no lease."""

from argparse import ArgumentParser
from typing import Any

from agentops_site.management.commands import worker
from agentops_site.management.rq_options import add_rq_arguments, apply_rq_arguments
from agentops_site.scheduler.runner import Scheduler
from agentops_site.scheduler.tasks import load_schedule
from jobs.lib.arguments import whole_number
from jobs.runtime.worker import SlotWorker
from jobs.signals import process_started


class Command(worker.Command):
    help = "The same as `worker`, with django-rq's arguments."

    def add_own_arguments(self, parser: ArgumentParser) -> None:
        add_rq_arguments(parser)
        parser.add_argument("--name", help="as django-rq's pages show it")
        parser.add_argument(
            "--max-jobs", type=whole_number(1, span="above 0"), help="end after so many"
        )
        parser.add_argument(
            "--max-idle-time",
            type=whole_number(0, span="of seconds"),
            help="end after so many idle seconds",
        )
        parser.add_argument("--with-scheduler", action="store_true", help="also run `scheduler`")

    def handle(self, *queues: str, **options: Any) -> None:
        apply_rq_arguments(self, queues, options)
        super().handle(**options)

    def work(self, slots: int, options: dict[str, Any]) -> None:
        scheduler = Scheduler(load_schedule() if options["with_scheduler"] else [])
        if options["with_scheduler"]:
            process_started.send(sender="scheduler")
        scheduler.start()
        try:
            SlotWorker(
                slots,
                name=options["name"],
                max_jobs=options["max_jobs"],
                max_idle_seconds=0 if options["burst"] else options["max_idle_time"],
            ).work()
        finally:
            scheduler.stop()
