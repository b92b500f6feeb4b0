"""Prints a digest of each of a checkout's migrations. They go by app label, as folders move.

Run as a script: python migration_digests.py CHECKOUT
"""

import hashlib
import json
import sys
from pathlib import Path

import django
from django.db.migrations.loader import MigrationLoader

PACKAGES = ("agentops_site.", "evals.", "jobs.", "observability.")


def digests():
    return {
        f"{app}.{name}": _digest(Path(sys.modules[migration.__module__].__file__))
        for (app, name), migration in MigrationLoader(None).disk_migrations.items()
        if migration.__module__.startswith(PACKAGES)
    }


def _digest(file):
    # As text, so that the line ends of a checkout make no difference.
    return hashlib.sha256(file.read_text(encoding="utf-8").encode()).hexdigest()


if __name__ == "__main__":
    sys.path[0] = sys.argv[1]
    django.setup()
    print(json.dumps(digests()))
