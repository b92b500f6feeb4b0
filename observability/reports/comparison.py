"""Says whether two releases differ by more than chance would explain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db import models
from django.db.models import Avg, Count, F, FloatField, Variance
from django.db.models.functions import Cast

from observability.ledger.durations import Histogram, percentile
from observability.ledger.sums import Entries, Figures

FEWEST = 20
# 99% for each measure, so that all of them together seldom raise a false alarm.
Z = 2.576
# With enough jobs any difference is certain. In time or cost, less than this is not worth a word.
SMALLEST_CHANGE = 0.05
_AVERAGED: dict[str, Any] = {
    "cost_per_job_usd": Cast("nanodollars", FloatField()) / 10**9,
    "judge_score": F("judge_score"),
    "review_score": F("review_score"),
}


class Verdict(models.TextChoices):
    WORSE = "worse"
    BETTER = "better"
    UNCLEAR = "no_clear_difference", "No clear difference"
    TOO_FEW = "too_few", "Too few to tell"


class Spread(NamedTuple):
    size: int
    mean: float | None
    variance: float | None


@dataclass(frozen=True)
class Sample:
    """One release's jobs."""

    figures: Figures
    durations: Histogram
    # By measure.
    spreads: dict[str, Spread]


def sample_of(entries: Entries, figures: Figures, durations: Histogram) -> Sample:
    wanted = {
        f"{name}_{at}": aggregate
        for name, value in _AVERAGED.items()
        for at, aggregate in enumerate((Count(value), Avg(value), Variance(value, sample=True)))
    }
    found = entries.aggregate(**wanted)
    spreads = {name: Spread(*(found[f"{name}_{at}"] for at in range(3))) for name in _AVERAGED}
    return Sample(figures, durations, spreads)


def compare(before: Sample, after: Sample) -> Iterator[dict[str, Any]]:
    both = (before.figures, after.figures)
    yield _rates("error_rate", [(each.failed, each.jobs) for each in both])
    yield _durations(before.durations, after.durations)
    yield _means("cost_per_job_usd", before, after)
    thumbs = [(each.thumbs_down, each.thumbs_up + each.thumbs_down) for each in both]
    yield _rates("thumbs_down_rate", thumbs)
    for name in ("judge_score", "review_score"):
        yield _means(name, before, after, more_is_better=True)


def _measure(name: str, values: list[Any], sizes: list[int], worsening: int) -> dict[str, Any]:
    verdict = (Verdict.BETTER, Verdict.UNCLEAR, Verdict.WORSE)[worsening + 1]
    return {
        "measure": name,
        "before": values[0],
        "after": values[1],
        "before_size": sizes[0],
        "after_size": sizes[1],
        "verdict": verdict if min(sizes) >= FEWEST else Verdict.TOO_FEW,
    }


def _sign(difference: float, margin: float) -> int:
    return (difference > margin) - (difference < -margin)


def _rates(name: str, samples: list[tuple[int, int]]) -> dict[str, Any]:
    """Newcombe's interval for a difference, which holds also for rates near zero."""
    rates = [hits / size if size else None for hits, size in samples]
    worsening = 0
    if rates[0] is not None and rates[1] is not None:
        (low, low_size), (high, high_size) = sorted((hits / size, size) for hits, size in samples)
        margin = math.hypot(_wilson(low, low_size, 1) - low, high - _wilson(high, high_size, -1))
        worsening = _sign(rates[1] - rates[0], margin)
    return _measure(name, rates, [size for _, size in samples], worsening)


def _wilson(rate: float, size: int, side: int) -> float:
    spread = Z * math.sqrt(rate * (1 - rate) / size + Z**2 / (4 * size**2))
    return (rate + Z**2 / (2 * size) + side * spread) / (1 + Z**2 / size)


def _means(
    name: str, before: Sample, after: Sample, *, more_is_better: bool = False
) -> dict[str, Any]:
    """Welch's test."""
    old, new = both = before.spreads[name], after.spreads[name]
    rise = 0
    if old.mean is not None and new.mean is not None:
        error = math.sqrt(sum((each.variance or 0) / each.size for each in both))
        least = 1e-9 if more_is_better else SMALLEST_CHANGE * old.mean
        rise = _sign(new.mean - old.mean, max(Z * error, least))
    # Rounded, since the order in which the database adds floats shows in their last digits.
    means = [each.mean and round(each.mean, 12) for each in both]
    return _measure(name, means, [old.size, new.size], -rise if more_is_better else rise)


def _durations(old: Histogram, new: Histogram) -> dict[str, Any]:
    """The Mann-Whitney test, since a few very slow jobs would drown a test of means."""
    m, n = old.total(), new.total()
    medians = [percentile(each, 50) for each in (old, new)]
    rise = 0
    if medians[0] and medians[1] and abs(medians[1] / medians[0] - 1) > SMALLEST_CHANGE:
        slower_pairs, quicker = 0.0, 0
        for number in sorted(old | new):
            slower_pairs += new[number] * (quicker + old[number] / 2)
            quicker += old[number]
        rise = _sign(slower_pairs - m * n / 2, Z * math.sqrt(m * n * (m + n + 1) / 12))
    return _measure("p50_seconds", medians, [m, n], rise)
