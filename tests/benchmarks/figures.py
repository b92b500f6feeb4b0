"""Arithmetic that the benchmarks of triage's accuracy share."""

from itertools import pairwise
from statistics import mean

from jobs.triage.graph.state import KINDS

BANDS = (0, 0.2, 0.35, 0.5, 0.7, 0.85, 1.01)


def macro_f1(pairs):
    """`pairs` holds (true kind, given kind)."""
    return mean(
        2 * pairs.count((kind, kind)) / max(sum(pair.count(kind) for pair in pairs), 1)
        for kind in KINDS
    )


def print_ranking(outcomes, bands=True):
    """`outcomes` holds (the faulty files, the ranked files, the confidence) for each case."""

    def accuracy(some, cutoff=1):
        hits = sum(bool({*faulty} & {*ranked[:cutoff]}) for faulty, ranked, _ in some)
        return 100 * hits / max(len(some), 1)

    print("  ".join(f"Acc@{k} {accuracy(outcomes, k):.1f}" for k in (1, 3, 5, 10)))
    sure = [outcome for outcome in outcomes if outcome[2] >= 0.5]
    print(
        f"confidence >= 0.5: {len(sure) / len(outcomes):.1%} of cases, {accuracy(sure):.1f} right"
    )
    for low, high in pairwise(BANDS if bands else ()):
        if band := [outcome for outcome in outcomes if low <= outcome[2] < high]:
            stated = mean(outcome[2] for outcome in band)
            print(
                f"  from {low:.2f}: {len(band)} cases, stated {stated:.0%}, {accuracy(band):.0f}%"
            )
