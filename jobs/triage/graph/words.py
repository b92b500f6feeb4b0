"""Turn code and prose into the same words, so that one can be searched with the other."""

import re
from functools import lru_cache

_IDENTIFIER = re.compile(r"[^\W\d]\w*")
_PART = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_LONGEST_WORD = 60

STOP_WORDS = frozenset(
    """a about after all also am an and any are as at be because been being but by can could
    did do does doesn don for from had has have he here how i if in into is isn it its just like
    ll may me might more my no not of on one only or other our out re s self should so some such
    t than that the their them then there these they think this those to too us ve very was we
    were what when where which while who why will with would you your def return import
    """.split()  # noqa: SIM905
)


def words_of(text: str) -> str:
    """Return the text's words, joined by spaces: each identifier whole, then its parts."""
    return " ".join(filter(None, map(_expand, _IDENTIFIER.findall(text))))


def spelled_out(identifier: str) -> str:
    """Return `parseHTTPDate` as "parse HTTP Date"."""
    return " ".join(_PART.findall(identifier))


@lru_cache(maxsize=65_536)
def _expand(identifier: str) -> str:
    if len(identifier) > _LONGEST_WORD:
        return ""
    parts = [part.lower() for part in _PART.findall(identifier)] if identifier.isascii() else []
    # Without its underscores, `bulk_create` also finds `bulkCreate` and `BulkCreate`.
    whole = identifier.replace("_", "").lower()
    words = dict.fromkeys([whole, *parts])
    return " ".join(word for word in words if len(word) > 1 and word not in STOP_WORDS)
