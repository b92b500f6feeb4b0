"""The index holds terms: 64-bit digests of a job's words and properties.

A digest is as short for a long metadata value as for a word, and needs no database locale.
"""

import hashlib
import json
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

METADATA = "metadata."
# A report's row is named by this much of a value.
LONGEST_GROUP = 300
# Of a metadata key by which reports can group.
LONGEST_KEY = 100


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
