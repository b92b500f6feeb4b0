"""How the readers' time and memory grow when a file is ten times its usual size."""

import csv
import io
import json
import os
import time
import tracemalloc
from functools import partial

import django
import openpyxl
import yaml

USUAL_ROWS = 2_000


def as_csv(rows):
    file = io.StringIO()
    csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    return file.getvalue().encode()


def as_workbook(rows):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for cells in [rows[0], *(row.values() for row in rows)]:
        sheet.append(list(cells))
    book.save(file)
    return file.getvalue()


WRITERS = {
    "csv": as_csv,
    "jsonl": lambda rows: "\n".join(map(json.dumps, rows)).encode(),
    "yaml": lambda rows: yaml.dump(rows, Dumper=yaml.CSafeDumper).encode(),
    "xlsx": as_workbook,
}


def measure(read, content):
    """Seconds of CPU and peak bytes, from two runs, as tracing slows one down."""
    started = time.process_time()
    read(content)
    seconds = time.process_time() - started
    tracemalloc.start()
    read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main():
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "agentops_site.settings")
    django.setup()
    from evals.datasets.reading import read_examples
    from jobs.triage.issues.records import read_issues

    readers = {"datasets": partial(read_examples, graph="triage"), "issues": read_issues}
    rows = [
        {"number": n, "title": f"Café {n}", "body": f"It fails, at step {n}.\n" * 10, "kind": "bug"}
        for n in range(10 * USUAL_ROWS)
    ]
    for kind, write in WRITERS.items():
        usual, large = write(rows[:USUAL_ROWS]), write(rows)
        for name, reader in readers.items():
            read = partial(reader, name=f"file.{kind}")
            read(write(rows[:10]))  # The first call pays for imports.
            (seconds, peak), (more_seconds, more_peak) = measure(read, usual), measure(read, large)
            print(
                f"{name:9}{kind:6} time x{more_seconds / seconds:.1f} ({more_seconds:.2f} s), "
                f"memory x{more_peak / peak:.1f} ({more_peak / 2**20:.0f} MB)",
                flush=True,
            )


if __name__ == "__main__":
    main()
