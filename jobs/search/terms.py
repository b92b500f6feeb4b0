"""The index holds terms: 64-bit digests of a job's words, properties and time.

A digest is as short for a long metadata value as for a word, and needs no database locale.
"""

import hashlib
import json
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

# A job has a term for the stretch of 2**n seconds in which it was created: 8 minutes to 194 days.
TIME_SCALES = (9, 12, 15, 18, 21, 24)
# A span of time is read in the shortest stretches of which it takes no more than so many.
MOST_STRETCHES = 12
# A report's row is named by this much of a value.
LONGEST_GROUP = 300


def term(name: str, value: object) -> int:
    """`name` is that of the filter, such as `release` or `metadata.customer`."""
    text = f"{len(name)}:{name}:{value}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(text).digest()[:8], signed=True)


def filter_term(name: str, value: object) -> int:
    """The filters that lead from a report's row read as much of a value as the row does."""
    is_cut = name == "app_user" or name.startswith("job_")
    return term(name, str(value)[:LONGEST_GROUP] if is_cut else value)


@lru_cache(maxsize=20_000)
def word_term(word: str) -> int:
    return term("q", word)


class Stretch(NamedTuple):
    """The `number`th stretch of 2**`scale` seconds since 1970."""

    scale: int
    number: int

    @property
    def term(self) -> int:
        return term(f"time{self.scale}", self.number)

    def overlaps(self, first: datetime, last: datetime) -> bool:
        return _number(first, self.scale) <= self.number <= _number(last, self.scale)

    def parts(self) -> list["Stretch"]:
        """Of the next shorter scale, newest first."""
        shorter = max((scale for scale in TIME_SCALES if scale < self.scale), default=None)
        if shorter is None:
            return []
        count = 1 << (self.scale - shorter)
        return [Stretch(shorter, self.number * count + n) for n in reversed(range(count))]


def time_terms(moment: datetime) -> list[int]:
    return [Stretch(scale, _number(moment, scale)).term for scale in TIME_SCALES]


def stretches_from(last: datetime, *, back_to: datetime) -> list[Stretch]:
    """Newest first, with no gap: the last two of each scale, until a few cover all of the time.

    Short ones come first, since the index lists all of a stretch's matches before it gives one.
    """
    stretches: list[Stretch] = []
    for scale in TIME_SCALES:
        numbers = range(_number(last, scale), _number(back_to, scale) - 1, -1)
        is_whole = len(numbers) <= MOST_STRETCHES or scale == TIME_SCALES[-1]
        stretches += (Stretch(scale, number) for number in numbers[: None if is_whole else 2])
        if is_whole:
            break
    return stretches


def _number(moment: datetime, scale: int) -> int:
    return int(moment.timestamp()) >> scale


def metadata_pairs(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """As a filter names them: nested keys with dots, each item of a list, and values as text."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from metadata_pairs(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for inner in value:
            yield from metadata_pairs(inner, key)
    elif key:
        yield key, value if isinstance(value, str) else json.dumps(value)
