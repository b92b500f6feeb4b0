from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize
from rich.console import Console

from jobs.errors import Conflict, DomainError
from jobs.triage.code.index.coverage import Coverage
from jobs.triage.code.services import add_repository
from jobs.triage.terminal import indexing_bar


class Command(BaseCommand):
    help = "Register a folder or git URL and index it. Run it again to refresh the index."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="NAME", help="what jobs will call the repository")
        parser.add_argument("source", metavar="PATH_OR_GIT_URL")
        parser.add_argument(
            "--replace", action="store_true", help="point a name that is taken at this source"
        )

    def handle(self, *, name: str, source: str, replace: bool, **options: Any) -> None:
        try:
            with indexing_bar(Console(stderr=True)) as progress:
                repository = add_repository(
                    name=name, source=source, replace=replace, progress=progress
                )
        except Conflict as error:
            raise CommandError(f"{error.message} Use --replace to change that.") from None
        except DomainError as error:
            raise CommandError(error.message) from None
        commit = f" at commit {repository.commit}" if repository.commit else ""
        count = repository.file_count
        self.stdout.write(f"Indexed {name}: {count:,} file{pluralize(count)}{commit}.")
        for line in Coverage(**repository.coverage).lines():
            self.stderr.write(f"  {line}", style_func=str)
