import re
import signal
import time
from argparse import ArgumentTypeError
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Any
from uuid import UUID

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db.models import Q, QuerySet
from django.utils import timezone

from jobs.lib.arguments import whole_number
from jobs.models import Job
from jobs.privacy.errors import describe_error
from observability.backfill import out_of_date, refresh_summary
from observability.langsmith.api import Api, LangSmithError
from observability.langsmith.backfill import Comparer, Outcome, not_compared

BATCH_SIZE = 200
PROGRESS_SECONDS = 2
# Then LangSmith is taken to be away, and the other jobs get only their local work.
FAILURES_IN_A_ROW = 3
INTERRUPTED = 130


class Command(BaseCommand):
    help = "Bring the summaries of finished jobs up to date, from local records and LangSmith."

    def add_arguments(self, parser: CommandParser) -> None:
        add = parser.add_argument
        add("--since", type=_moment, help="Jobs that ended since a date, a time, or 12h or 7d ago.")
        add("--job", type=UUID, action="append", help="This job, up to date or not. Repeatable.")
        count = whole_number(1, 10**15 - 1, span="above 0")
        add("--limit", type=count, help="At most this many jobs, newest first.")
        add("--dry-run", action="store_true", help="Count what would change, and store nothing.")
        add("--force", action="store_true", help="Also the jobs that seem up to date.")
        add(
            "--source",
            choices=["local", "langsmith"],
            help="Ask LangSmith about no job, or about each. By default, about traced ones.",
        )

    def handle(self, *args: Any, **options: Any) -> None:
        self._source, self._dry_run = options["source"], options["dry_run"]
        self._failures_in_a_row = 0
        may_ask = settings.LANGSMITH_TRACING or (self._source and settings.LANGSMITH_API_KEY)
        if self._source == "langsmith" and not may_ask:
            raise CommandError("Set LANGSMITH_API_KEY to read from LangSmith.")
        asks = bool(may_ask) and self._source != "local"
        jobs = islice(_newest_first(_chosen(options, asks)), options["limit"])
        counts: Counter[Outcome] = Counter()
        with ExitStack() as stack:
            with suppress(ValueError):  # Off the main thread, signals are not ours.
                earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
                stack.callback(signal.signal, signal.SIGTERM, earlier)
            self._comparer = Comparer(stack.enter_context(Api())) if asks else None
            try:
                self._work_through(jobs, counts, options["verbosity"])
            except KeyboardInterrupt:
                self.stdout.write(self._describe(counts))
                raise CommandError(
                    "Stopped. Run it again to go on.", returncode=INTERRUPTED
                ) from None
        self.stdout.write(self._describe(counts))
        if counts[Outcome.FAILED]:
            raise CommandError(f"{counts[Outcome.FAILED]} failed. Run it again to retry them.")

    def _work_through(self, jobs: Iterator[Job], counts: Counter[Outcome], verbosity: int) -> None:
        shown_at = time.monotonic()
        for job in jobs:
            try:
                outcome = self._bring_up_to_date(job)
            except Exception as error:
                outcome = Outcome.FAILED
                cause = error if isinstance(error, LangSmithError) else describe_error(error)
                self.stderr.write(f"Job {job.pk}: {cause}")
            counts[outcome] += 1
            if verbosity > 1:
                self.stdout.write(f"Job {job.pk}: {outcome}")
            elif verbosity and time.monotonic() - shown_at > PROGRESS_SECONDS:
                shown_at = time.monotonic()
                self.stdout.write(f"Back to {job.finished_at:%F %R}. {self._describe(counts)}")
                self.stdout.flush()

    def _bring_up_to_date(self, job: Job) -> Outcome:
        outcome = None
        try:
            if self._comparer and (job.langsmith_run_id or self._source):
                outcome = self._compare(self._comparer, job)
        except LangSmithError:
            self._refresh_locally(job)
            raise
        if outcome in (Outcome.UPDATED, Outcome.UNCHANGED):
            return outcome
        is_changed = self._refresh_locally(job)
        return outcome or (Outcome.UPDATED if is_changed else Outcome.UNCHANGED)

    def _compare(self, comparer: Comparer, job: Job) -> Outcome:
        if self._failures_in_a_row >= FAILURES_IN_A_ROW:
            raise LangSmithError("LangSmith was not asked, since it keeps failing.")
        try:
            outcome = comparer.compare(job, dry_run=self._dry_run)
        except LangSmithError as error:
            self._failures_in_a_row += not error.permanent
            raise
        self._failures_in_a_row = 0
        return outcome

    def _refresh_locally(self, job: Job) -> bool:
        return refresh_summary(job_id=job.pk, dry_run=self._dry_run)

    def _describe(self, counts: Counter[Outcome]) -> str:
        total = f"{counts.total():,} job{'s' * (counts.total() != 1)}"
        each = ", ".join(f"{counts[outcome]:,} {outcome}" for outcome in Outcome)
        return f"{total}: {each}." + (" Dry run: nothing was stored." if self._dry_run else "")


def _chosen(options: dict[str, Any], asks_langsmith: bool) -> QuerySet[Job]:
    jobs = Job.objects.filter(finished_at__isnull=False)
    if named := options["job"]:
        jobs = jobs.filter(pk__in=named)
        if unknown := set(named) - set(jobs.values_list("pk", flat=True)):
            raise CommandError(f"No finished job has the id {min(unknown)}.")
    elif not options["force"]:
        jobs = jobs.filter(out_of_date() | (not_compared() if asks_langsmith else Q()))
    return jobs.filter(finished_at__gte=options["since"]) if options["since"] else jobs


def _newest_first(jobs: QuerySet[Job]) -> Iterator[Job]:
    """A batch at a time, with no cursor held open while LangSmith answers."""
    jobs = jobs.only("created_at", "finished_at", "langsmith_run_id").order_by(
        "-finished_at", "-pk"
    )
    batch = list(jobs[:BATCH_SIZE])
    while batch:
        yield from batch
        last = batch[-1]
        older = jobs.filter(finished_at__lte=last.finished_at)
        batch = list(older.exclude(finished_at=last.finished_at, pk__gte=last.pk)[:BATCH_SIZE])


def _moment(text: str) -> datetime:
    try:
        if ago := re.fullmatch(r"(\d+)([mhd])", text):
            unit = {"m": "minutes", "h": "hours", "d": "days"}[ago[2]]
            return timezone.now() - timedelta(**{unit: int(ago[1])})
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise ArgumentTypeError(
            f"{text!r} is not like 2026-12-01, 2026-12-01T08:00 or 7d"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
