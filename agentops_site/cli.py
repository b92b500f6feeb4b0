"""The entry point of `agentops` and manage.py."""

import os

from django.core.management import execute_from_command_line


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "agentops_site.settings")
    execute_from_command_line()
