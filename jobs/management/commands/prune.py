from argparse import ArgumentParser
from typing import Any

from django.core.management.base import BaseCommand

from jobs.services.retention import expired_jobs, jobs_with_expired_contents, prune


class Command(BaseCommand):
    help = (
        "Drops the checkpoints and trace contents of jobs older than AGENTOPS_KEEP_CONTENTS_DAYS, "
        "and jobs older than AGENTOPS_KEEP_JOBS_DAYS. The scheduler does this daily."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--dry-run", action="store_true", help="count, and drop nothing")

    def handle(self, *args: Any, dry_run: bool, **options: Any) -> None:
        if dry_run:
            jobs = expired_jobs().count()
            contents = jobs_with_expired_contents().exclude(pk__in=expired_jobs()).count()
        else:
            pruned = prune()
            jobs, contents = pruned.jobs, pruned.contents
        verb = "Would delete" if dry_run else "Deleted"
        self.stdout.write(
            f"{verb} {jobs:,} jobs, and the checkpoints and trace contents of {contents:,} more."
        )
