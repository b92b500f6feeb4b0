from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand

from agentops_site.database.backups import back_up


class Command(BaseCommand):
    help = "Writes the whole database to a file, while AgentOps runs or not."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path)

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        back_up(file=file)
        self.stdout.write(f"Wrote {file} ({file.stat().st_size:,} bytes).")
