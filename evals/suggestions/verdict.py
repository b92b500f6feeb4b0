"""Whether a draft did better than the live version, on examples that its author never saw."""

from dataclasses import dataclass
from decimal import Decimal

from django.db import models

from evals.experiments.comparison import Comparison, Pair, compare
from evals.experiments.report import Report, report_of
from evals.models import Suggestion

FEWEST = 5
# An answer that scores this much was right.
RIGHT = 4
# A judge's scores differ by more than this between two runs of the same version.
SMALLEST_DROP = 0.1


class Outcome(models.TextChoices):
    BETTER = "better"
    WORSE = "worse"
    UNCLEAR = "unclear", "No clear difference"
    TOO_FEW = "too_few", "Too few to tell"


@dataclass(frozen=True)
class Verdict:
    # Each with the largest drop first.
    counted: list[Pair]
    seen: list[Pair]
    # Examples to which one of the two runs gave no score.
    unscored: int
    # Of a turn, before and after.
    costs: tuple[Decimal, Decimal]

    @property
    def comparison(self) -> Comparison:
        return Comparison({}, self.counted, left_out=[])

    @property
    def scores(self) -> tuple[float, float]:
        count = len(self.counted)
        before = sum(pair.score_before for pair in self.counted) / count
        return before, before + self.comparison.difference

    @property
    def broken(self) -> list[Pair]:
        """Also among those that it saw: a loss there is not for want of a fair test."""
        every = self.counted + self.seen
        return list(filter(_is_broken, every))

    @property
    def outcome(self) -> Outcome:
        is_enough = len(self.counted) >= FEWEST
        if is_enough and (interval := self.comparison.interval) and interval[0] > 0:
            return Outcome.BETTER
        if self.broken or (self.counted and self.comparison.difference < -SMALLEST_DROP):
            return Outcome.WORSE
        return Outcome.UNCLEAR if is_enough else Outcome.TOO_FEW


def verdict_on(suggestion: Suggestion) -> Verdict | None:
    """None until both runs of its present text have finished."""
    runs = (suggestion.before, suggestion.after)
    reports = [report_of(run, to_show=True) for run in runs if run and run.finished_at]
    if len(reports) < 2:
        return None
    before, after = reports
    comparison = compare(after, before)
    pairs = comparison.pairs if comparison else []
    seen = set(suggestion.seen_examples)
    return Verdict(
        counted=[pair for pair in pairs if pair.after[0]["fingerprint"] not in seen],
        seen=[pair for pair in pairs if pair.after[0]["fingerprint"] in seen],
        unscored=len({each["fingerprint"] for each in after["results"]}) - len(pairs),
        costs=(_cost_of_a_turn(before), _cost_of_a_turn(after)),
    )


def _is_broken(pair: Pair) -> bool:
    """A wrong answer and a failed job both score 1, but a user gets nothing from the second."""
    fails_now = pair.after[0]["error"] and not pair.before[0]["error"]
    return bool(fails_now) or pair.score_after < RIGHT <= pair.score_before


def _cost_of_a_turn(report: Report) -> Decimal:
    turns = sum(1 + len(result["earlier_turns"]) for result in report["results"])
    return Decimal(str(report["cost_usd"])) / (turns or 1)
