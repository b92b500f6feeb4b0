"""Fit the weights in jobs/triage/ranking.py, and score them on projects left out of the fit.

    make bench ARGS="fit_ranking CASES.jsonl TREES INDEXES"

INDEXES is a scratch folder that keeps the indexes between runs. Empty it if their format changes.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jobs.repositories.index.build import build_index
from jobs.repositories.index.layout import MANIFEST
from jobs.repositories.index.reader import IndexedCode
from jobs.triage.calibration import calibrated
from jobs.triage.evidence import read_evidence
from jobs.triage.places import describe
from jobs.triage.ranking import WEIGHTS, shortlist
from tests.benchmarks.figures import print_ranking, read_lines

# Each weight is drawn towards 1 or -1. Releases hold too few tests and documents to fit
# `not_source` on, so it is held where it is.
START = np.array([*(np.sign(weight) for weight in WEIGHTS.values()), 4.0])
RIDGE = np.array([1.0] * len(WEIGHTS) + [0.001])
HELD = list(WEIGHTS).index("not_source")
START[HELD], RIDGE[HELD] = WEIGHTS["not_source"], 1e6
STEPS = 12
LONGEST_STEP = 1.5


@dataclass
class Choice:
    """One case: a row of signals for each suspect, and a last row for "none of these"."""

    project: str
    gold: str
    paths: list[str]
    rows: np.ndarray
    trust: list[float]  # the cut for files that share only a few words

    def chances(self, weights):
        odds = np.exp(self.rows @ weights)
        return odds / odds.sum()

    def outcome(self, weights):
        chances = self.chances(weights)[:-1]
        order = np.argsort(-chances)
        confidence = calibrated(chances[order[0]] * self.trust[order[0]])
        return self.gold, [self.paths[at] for at in order], confidence


def measure(case, trees, indexes):
    folder = indexes / case["release"]
    if not (folder / MANIFEST).exists():
        build_index(trees / case["release"], folder)
    evidence, code = read_evidence(case["title"], case["body"]), IndexedCode(folder)
    suspects, sources = shortlist(evidence, code)
    trust = [describe(sources[at], suspects[at], evidence, code, 1)["chance"] for at in suspects]
    rows = [[*(suspect.signals[name] for name in WEIGHTS), 0] for suspect in suspects.values()]
    rows.append([0] * len(WEIGHTS) + [1])
    return Choice(
        case["repo"], case["files"][0], list(suspects), np.array(rows, dtype=float), trust
    )


def fit(choices):
    """Maximise the likelihood of the right files, by Newton's method."""
    weights = START.copy()
    for _ in range(STEPS):
        gradient, curvature = RIDGE * (weights - START), np.diag(RIDGE)
        for choice in choices:
            chances = choice.chances(weights)
            expected = chances @ choice.rows
            right = choice.paths.index(choice.gold) if choice.gold in choice.paths else -1
            gradient += expected - choice.rows[right]
            curvature += (choice.rows.T * chances) @ choice.rows - np.outer(expected, expected)
        step = np.linalg.solve(curvature, gradient)
        weights -= step / max(1, abs(step).max() / LONGEST_STEP)
    return weights


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("cases", "trees", "indexes"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    choices = [measure(case, args.trees, args.indexes) for case in read_lines(args.cases)]

    held_out = []
    for project in sorted({choice.project for choice in choices}):
        weights = fit([choice for choice in choices if choice.project != project])
        held_out += [choice.outcome(weights) for choice in choices if choice.project == project]
    print("Each project left out in turn:")
    print_ranking(held_out)
    for name, weight in zip([*WEIGHTS, "NONE_OF_THESE"], fit(choices), strict=True):
        print(f"{name}: {weight:.2f}")


if __name__ == "__main__":
    main()
