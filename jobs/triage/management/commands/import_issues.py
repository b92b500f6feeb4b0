from collections.abc import Iterator
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize

from jobs.errors import DomainError
from jobs.files.text import read_bytes
from jobs.lib.arguments import add_encoding_option
from jobs.lib.terminal import plain
from jobs.triage.code.models import Repository
from jobs.triage.github.issues import list_issues
from jobs.triage.issues.models import IssueKind
from jobs.triage.issues.records import IssueRecord, clean_issue, read_issues
from jobs.triage.issues.services import import_issues

_PROGRESS_EVERY = 1000


class Command(BaseCommand):
    help = "Import a repository's issues, to find duplicates and to learn its kinds."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="NAME", help="a registered repository")
        parser.add_argument(
            "file",
            metavar="FILE",
            nargs="?",
            help="an export of GitHub, GitLab or Jira; without it, GitHub is read",
        )
        parser.add_argument("--sheet", default="", metavar="NAME", help="of a workbook")
        add_encoding_option(parser.add_argument)

    def handle(self, *, name: str, file: str | None, **options: Any) -> None:
        repository = Repository.objects.filter(name=name).first()
        if repository is None:
            raise CommandError(f'"{name}" is not registered. Add it with add_repository first.')
        try:
            records = self._read(file, options) if file else self._fetch(repository)
            kinds = import_issues(repository=repository, records=records)
        except DomainError as error:
            raise CommandError(error.message) from None
        total, counts = kinds.total(), [f"{kinds[kind]:,} {kind}" for kind in IssueKind.values]
        self.stdout.write(
            f"Imported {total:,} issue{pluralize(total)} into {name}: "
            f"{', '.join(counts)}, {kinds['']:,} of no one kind."
        )
        if total and sum(bool(kinds[kind]) for kind in IssueKind.values) < 2:
            self.stderr.write(
                "Labels teach only when they cover two kinds or more. Which labels mean which "
                "kind can be changed on the repository's page in the admin.",
                self.style.WARNING,
            )

    def _read(self, file: str, options: dict[str, Any]) -> list[IssueRecord]:
        records, notes = read_issues(
            read_bytes(file), name=str(file), sheet=options["sheet"], encoding=options["encoding"]
        )
        for line in notes.skipped.lines():
            self.stderr.write(plain(f"Skipped {line}").plain, str)
        for line in notes.warnings.lines():
            self.stderr.write(plain(f"Warning: {file}, {line}").plain, self.style.WARNING)
        return records

    def _fetch(self, repository: Repository) -> Iterator[IssueRecord]:
        def on_wait(seconds: float) -> None:
            self.stderr.write(f"Waiting {seconds:.0f} s for GitHub's rate limit.", str)

        for count, issue in enumerate(list_issues(repository=repository, on_wait=on_wait), 1):
            yield clean_issue(issue)
            if count % _PROGRESS_EVERY == 0:
                self.stderr.write(f"Read {count:,} issues.", str)
