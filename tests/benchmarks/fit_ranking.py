"""Fit jobs/triage/graph/ranking/weights.py, and score the fit on projects that are left out of it.

    make bench ARGS="fit_ranking SCRATCH --cases CASES.jsonl TREES --cases MORE.jsonl MORE_TREES"

TREES holds a folder for each case's `release` or `commit`. SCRATCH keeps the indexes between runs:
empty it if their format changes. `--refit` also reuses the last run's signals.
"""

import argparse
import pickle
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jobs.triage.code.index.build import build_index
from jobs.triage.code.index.layout import MANIFEST
from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.graph.calibration import calibrated
from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.issue_forms import read_forms
from jobs.triage.graph.ranking.model import shortlist
from jobs.triage.graph.ranking.places import describe
from jobs.triage.graph.ranking.weights import WEIGHTS
from tests.benchmarks.data_sets import existing, read_lines, tree_of
from tests.benchmarks.figures import print_ranking

# Each weight is drawn towards 1 or -1. No case's answer is a test or a document, so `not_source`
# cannot be fitted, and is held where it is.
START = np.array([*(np.sign(weight) for weight in WEIGHTS.values()), 4.0])
RIDGE = np.array([2.0] * len(WEIGHTS) + [0.001])
HELD = list(WEIGHTS).index("not_source")
START[HELD], RIDGE[HELD] = WEIGHTS["not_source"], 1e6
# A case counts for less in a project that has many, or the largest would set every weight.
PROJECT_DAMPING = 0.25
LEADERS = 8  # trust is slow to measure, and counts only for a file that comes first
STEPS = 10
LONGEST_STEP = 1.5


@dataclass
class Choice:
    """One case: a row of signals for each suspect, and a last row for "none of these"."""

    case: dict
    paths: list[str]
    rows: np.ndarray
    trust: list[float]  # the cut for files that share only a few words

    def chances(self, weights):
        odds = np.exp(self.rows @ weights)
        return odds / odds.sum()

    def right(self):
        faulty = [path in self.case["files"] for path in self.paths]
        return np.array([*faulty, not any(faulty)])

    def outcome(self, weights):
        chances = self.chances(weights)[:-1]
        order = np.argsort(-chances)
        confidence = calibrated(chances[order[0]] * self.trust[order[0]]) if self.paths else 0
        return self.case["files"], [self.paths[at] for at in order], confidence


def measure(case, trees, scratch):
    tree = tree_of(case, trees)
    if not (scratch / tree.name / MANIFEST).exists():
        build_index(tree, scratch / tree.name)
    code = IndexedCode(scratch / tree.name)
    evidence = read_evidence(case["title"], case["body"], forms=read_forms(code))
    suspects, sources = shortlist(evidence, code)
    trust = [
        describe(sources[path], suspects[path], evidence, code, 1)["chance"] if at < LEADERS else 1
        for at, path in enumerate(suspects)
    ]
    rows = [[*(suspect.signals[name] for name in WEIGHTS), 0] for suspect in suspects.values()]
    rows.append([0] * len(WEIGHTS) + [1])
    return Choice(case, list(suspects), np.array(rows, dtype=float), trust)


def fit(choices):
    """Maximise the likelihood that one of a case's files is chosen, by Newton's method."""
    sizes = Counter(choice.case["repo"] for choice in choices)
    shares = np.array([sizes[choice.case["repo"]] ** -PROJECT_DAMPING for choice in choices])
    rights, weights = [choice.right() for choice in choices], START.copy()
    for _ in range(STEPS):
        gradient, curvature = RIDGE * (weights - START), np.diag(RIDGE)
        for choice, right, share in zip(choices, rights, shares / shares.mean(), strict=True):
            chances = choice.chances(weights)
            expected = chances @ choice.rows
            gradient += share * (expected - (chances * right) @ choice.rows / (chances @ right))
            spread = (choice.rows.T * chances) @ choice.rows - np.outer(expected, expected)
            curvature += share * spread
        step = np.linalg.solve(curvature, gradient)
        weights -= step / max(1, abs(step).max() / LONGEST_STEP)
    return weights


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--cases", type=existing, nargs=2, action="append", default=[])
    parser.add_argument("--refit", action="store_true")
    args = parser.parse_args()
    if not (args.cases or args.refit):
        parser.error("Give a data set, with --cases CASES.jsonl TREES.")
    kept = args.scratch / "signals.pickle"
    if not args.refit:
        sets = {
            file.name: [measure(case, trees, args.scratch) for case in read_lines(file)]
            for file, trees in args.cases
        }
        kept.write_bytes(pickle.dumps(sets))
    sets = pickle.loads(kept.read_bytes())
    choices = [choice for own in sets.values() for choice in own]

    without = {
        project: fit([choice for choice in choices if choice.case["repo"] != project])
        for project in {choice.case["repo"] for choice in choices}
    }
    weights = fit(choices)
    for name, own in sets.items():
        print(f"{name}, fitted on all projects:")
        print_ranking([choice.outcome(weights) for choice in own], bands=False)
    groups = dict(sets)
    for choice in choices:
        groups.setdefault(choice.case.get("language", "Python"), []).append(choice)
    for name, own in (groups | {"all": choices}).items():
        print(f"{name}, {len(own)} cases, each project left out in turn:")
        outcomes = [choice.outcome(without[choice.case["repo"]]) for choice in own]
        print_ranking(outcomes, bands=name == "all")
    for name, weight in zip([*WEIGHTS, "NONE_OF_THESE"], weights, strict=True):
        print(f"{name}: {weight:.2f}")


if __name__ == "__main__":
    main()
