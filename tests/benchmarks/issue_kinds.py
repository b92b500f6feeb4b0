"""Macro F1 of offline triage's bug, feature or question, for each project and over all.

    python -m tests.benchmarks.issue_kinds ISSUES.jsonl

Each issue is `{repo, title, body, kind}`.
"""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import mean
from typing import get_args

from jobs.triage.classify import classify_kind
from jobs.triage.evidence import read_evidence
from jobs.triage.state import Kind
from tests.benchmarks.localisation import read_cases


def macro_f1(pairs):
    return mean(
        2 * pairs.count((kind, kind)) / sum(pair.count(kind) for pair in pairs)
        for kind in get_args(Kind)
    )


def main():
    groups = defaultdict(list)
    for issue in read_cases(Path(sys.argv[1])):
        body = issue["body"] or ""
        pair = (issue["kind"], classify_kind(read_evidence(issue["title"], body), body))
        groups["all"].append(pair)
        groups[issue["repo"]].append(pair)
    for name, pairs in groups.items():
        print(f"{name}: {macro_f1(pairs):.3f}")


if __name__ == "__main__":
    main()
