"""How often offline triage names the faulty file, through real jobs, beside plain BM25.

    python -m tests.benchmarks.localisation CASES.jsonl TREES --baseline bm25_baseline.py

Each case is `{release, title, body, files}`, and TREES holds a folder for each release.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import django
from django.core.management import call_command

from tests.support.environment import isolate

CUTOFFS = (1, 3, 5, 10)


def read_cases(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


def print_accuracy(label, outcomes):
    """`outcomes` holds (gold files, ranked paths, confidence) for each case."""

    def accuracy(some, cutoff):
        hits = sum(set(gold) <= set(ranked[:cutoff]) for gold, ranked, _ in some)
        return 100 * hits / max(len(some), 1)

    confident = [outcome for outcome in outcomes if outcome[2] >= 0.5]
    print(f"{label}: " + "  ".join(f"Acc@{k} {accuracy(outcomes, k):.1f}" for k in CUTOFFS))
    print(
        f"  confidence >= 0.5 on {100 * len(confident) / len(outcomes):.1f}% of cases, "
        f"with Acc@1 {accuracy(confident, 1):.1f}"
    )
    return accuracy(outcomes, 1), accuracy(outcomes, 5)


def run_jobs(cases, trees):
    from jobs.models import Purpose
    from jobs.repositories.services import add_repository
    from jobs.runtime.inline import run_here
    from jobs.services import submit_job

    names = {}
    for release in sorted({case["release"] for case in cases}):
        started = time.process_time()
        names[release] = f"release-{len(names)}"
        repository = add_repository(name=names[release], source=str(trees / release))
        seconds = time.process_time() - started
        print(f"{release}: {repository.file_count} files in {seconds:.1f} CPU s", file=sys.stderr)

    for case in cases:
        job = submit_job(
            owner=None,
            input={"repository": names[case["release"]], **{k: case[k] for k in ("title", "body")}},
            purpose=Purpose.EVAL,
            interactive=False,
            deliver=False,
        )
        yield run_here(job.pk)


def run_baseline(script, cases, trees):
    command = [sys.executable, script, cases, trees, "--skip-tests"]
    lines = subprocess.check_output(command, text=True).splitlines()
    figures = {line.split()[0]: float(line.split()[1].rstrip("%")) for line in lines[1:]}
    print("BM25: " + "  ".join(f"{name} {figure}" for name, figure in figures.items()))
    return figures["Acc@1"], figures["Acc@5"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("trees", type=Path)
    parser.add_argument("--baseline", type=Path, required=True)
    args = parser.parse_args()
    cases = read_cases(args.cases)

    with tempfile.TemporaryDirectory(prefix="agentops-bench-") as home:
        isolate(home)
        django.setup()
        from agentops_site.embedded import configured_servers

        call_command("migrate", verbosity=0)
        jobs = list(run_jobs(cases, args.trees))
        django.db.connection.close_pool()
        configured_servers().detach()

    failed = [job for job in jobs if job.status != "completed"]
    median = statistics.median(job.run_seconds for job in jobs)
    print(f"{len(jobs)} jobs, {len(failed)} failed, median {median:.2f} s")
    outcomes = [
        (
            case["files"],
            [found["path"] for found in (job.output or {}).get("relevant_files", [])],
            job.confidence or 0,
        )
        for case, job in zip(cases, jobs, strict=True)
    ]
    ours = print_accuracy("Triage", outcomes)
    theirs = run_baseline(args.baseline, args.cases, args.trees)
    if failed or not (ours[0] > theirs[0] and ours[1] > theirs[1]):
        sys.exit("A job failed, or triage did not beat the baseline.")


if __name__ == "__main__":
    main()
