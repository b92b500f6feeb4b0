"""How often triage names the faulty file, by `run_evals`, beside plain BM25.

    make bench ARGS="localisation CASES.jsonl TREES --baseline"

Each case is `{repo, release or commit, title, body, files}`, and TREES holds a folder for each
release or commit. The baseline is for Python projects.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import bm25_baseline
from tests.benchmarks.data_sets import existing, read_lines, tree_of
from tests.support.environment import isolate

CUTOFFS = (1, 3, 5, 10)
MANAGE = Path(__file__).parents[2] / "manage.py"


def run_triage(cases, trees):
    key = "release" if "release" in read_lines(cases)[0] else "commit"
    with tempfile.TemporaryDirectory(prefix="agentops-bench-") as home:
        isolate(home)
        flags = ["--dataset", cases, "--repo", f"{trees}/{{{key}}}", "--concurrency", "1"]
        command = [sys.executable, MANAGE, "run_evals", *flags, "--json"]
        return json.loads(subprocess.check_output(command))


def accuracy(results):
    scores = [{score["key"]: score["value"] for score in result["scores"]} for result in results]
    return [100 * sum(each[f"files@{k}"] for each in scores) / max(len(scores), 1) for k in CUTOFFS]


def print_row(label, count, figures):
    print(f"{label:<28}{count:>6}" + "".join(f"{figure:>8.1f}" for figure in figures))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=existing)
    parser.add_argument("trees", type=existing)
    parser.add_argument("--baseline", action="store_true", help="also run BM25")
    args = parser.parse_args()

    cases = read_lines(args.cases)
    trees = [tree_of(case, args.trees) for case in cases]
    theirs = bm25_baseline.accuracy(cases, trees, CUTOFFS) if args.baseline else None
    report = run_triage(args.cases, args.trees)
    results = report["results"]
    ours = accuracy(results)

    median = statistics.median(result["seconds"] for result in results)
    print(f"{len(results)} jobs, {report['failed_jobs']} failed, median {median:.2f} s")
    print(f"{'':<28}{'Cases':>6}" + "".join(f"{f'Acc@{k}':>8}" for k in CUTOFFS))
    if theirs:
        print_row("BM25", len(results), theirs)
    print_row("Triage", len(results), ours)
    groups = {"confidence >= 0.5": [r for r in results if (r["confidence"] or 0) >= 0.5]}
    for result in results:
        groups.setdefault(result["metadata"]["repo"], []).append(result)
    for name, group in groups.items():
        print_row(f"  {name}", len(group), accuracy(group))
    if report["failed_jobs"] or (theirs and not (ours[0] > theirs[0] and ours[2] > theirs[2])):
        sys.exit("A job failed, or triage did not beat the baseline.")


if __name__ == "__main__":
    main()
