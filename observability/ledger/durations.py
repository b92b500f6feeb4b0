"""Durations as a histogram, which adds up where percentiles would not."""

import math
from collections import Counter

# Each bin is this much wider than the last, so a percentile is within 2.5%.
BIN_RATIO = 1.05
SHORTEST_SECONDS, LONGEST_SECONDS = 0.001, 1e9

# How many durations each bin holds, by its number.
Histogram = Counter[int]


def bin_of(seconds: float) -> int:
    return round(math.log(min(max(seconds, SHORTEST_SECONDS), LONGEST_SECONDS), BIN_RATIO))


def percentile(bins: Histogram, percent: int) -> float | None:
    """Seconds, by nearest rank."""
    rank = math.ceil(percent * bins.total() / 100)
    for number in sorted(bins):
        rank -= bins[number]
        if rank <= 0:
            return float(f"{BIN_RATIO**number:.4g}")
    return None
