"""The index holds terms: 64-bit digests of a job's words and properties.

A digest is as short for a long metadata value as for a word, and needs no database locale.
"""

import hashlib
from functools import lru_cache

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
