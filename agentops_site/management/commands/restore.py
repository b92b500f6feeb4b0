from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand

from agentops_site.database.backups import restore


class Command(BaseCommand):
    help = "Loads a file that `backup` wrote into an empty database, embedded or external."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path)

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        restore(file=file)
        self.stdout.write(f"Restored {file}.")
