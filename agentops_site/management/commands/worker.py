import gc
import signal
from argparse import ArgumentParser
from contextlib import suppress
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from agentops_site.management.hung_threads import leave_hung_threads
from agentops_site.management.worker_options import DEFAULT_SLOTS, add_processes_argument
from agentops_site.serving.children import supervise, workers
from jobs import signals
from jobs.costs.prices import PriceList
from jobs.graphs.loading import load_failures
from jobs.graphs.manifest_file import ManifestError
from jobs.graphs.server_config import server_config
from jobs.lib.allocator import returning_memory
from jobs.lib.release import current_release
from jobs.metering.proof import prove_metering
from jobs.runtime.custom_app import start_app, stop_app
from jobs.runtime.proof import prove_decisions
from jobs.runtime.shutdown import shutdown
from jobs.runtime.worker import SlotWorker


class Command(BaseCommand):
    help = "Runs jobs, many at a time. SIGTERM or Ctrl-C hands them on at their next step."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "--slots", type=int, default=DEFAULT_SLOTS, help="jobs at a time (default: %(default)s)"
        )
        self.add_own_arguments(parser)

    def add_own_arguments(self, parser: ArgumentParser) -> None:
        add_processes_argument(parser)

    def handle(self, *args: Any, slots: int, **options: Any) -> None:
        if slots < 1:
            raise CommandError("--slots must be 1 or more.")
        if (processes := options.get("processes", 1)) > 1:
            supervise(workers(slots=slots, processes=processes))
            return
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, shutdown.request)
        signals.process_started.send(sender="worker")
        current_release()  # Read with the graphs, before a `git pull` can change it.
        for failure in load_failures().values():
            self.stderr.write(failure)
        if server_config().http.app:
            with suppress(ManifestError):  # Each job tries again, and fails with the cause.
                start_app()
        prove_metering()
        prove_decisions()
        # The price list takes a while to load, which the first job should not pay for.
        PriceList().find("gpt-4o")
        gc.freeze()  # What is loaded by now stays, so no collection need walk it again.
        self.stdout.write(f"Worker started, with {slots} slots.")
        self.stdout.flush()

        with returning_memory():
            self.work(slots, options)
        stop_app()

        if shutdown.leftovers or shutdown.wants_restart:
            leave_hung_threads(restart=shutdown.wants_restart)

    def work(self, slots: int, options: dict[str, Any]) -> None:
        SlotWorker(slots).work()
