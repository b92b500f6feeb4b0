"""Splits text into words, in any script, and the same way for jobs and for queries.

Parts that touch also count as pairs. That one rule finds `ada@example.com` and `A-1042` whole,
and words in scripts that put no spaces between them, where each character is a part.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import tantivy

SHOWN_CHARS = 180
SHOWN_BEFORE = 40
MOST_HITS = 100

_MARKS = "".join(c for c in map(chr, range(0x300, 0x3100)) if unicodedata.category(c)[0] == "M")
# Thai, Lao, Myanmar, Khmer, kana, Han, and Hangul, whose particles are joined to their word.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30fa\u30fc-\u30ff\u3400-\u9fff"
    "\uac00-\ud7af\U00020000-\U0003ffff"
)
_EMOJI = "\u2600-\u27bf\U0001f300-\U0001faff"
_SPACED = rf"[^\W_{_UNSPACED}]"
# The ORD of ORD1042. `\b` would not see the number end before `_`, or before a Han character.
_NUMBERS_PREFIX = rf"[A-Za-z]{{1,8}}(?=[0-9]{{3,}}(?!{_SPACED}))"
_PART = re.compile(rf"[{_UNSPACED}{_EMOJI}]|{_NUMBERS_PREFIX}|(?:{_SPACED}|[{_MARKS}])+")
_JOINERS = frozenset(("", *"-_.@+/:#="))
# Accents, and the vowel signs that Hebrew and Arabic mostly leave out.
_OPTIONAL = re.compile("[\u0300-\u036f\u0591-\u05c7\u0640\u064b-\u065f]")
_FILLERS = frozenset(
    ("a", "an", "the", "of", "for", "to", "in", "on", "about", "and", "with", "my")
)
_POSSESSIVE = re.compile(r"(?<=\w)['\u2019]s\b", re.IGNORECASE)
# Unicode counts these quotation marks as accents, letters or symbols, so they would be parts.
_ODD_QUOTES = re.compile("[\u00b4\u02b9-\u02bd\u02dd\u02ee\u275b-\u2760\u276e\u276f]")
_STEMMER = (
    tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.raw())
    .filter(tantivy.Filter.stemmer("english"))
    .build()
)


def normalise(text: str) -> str:
    """Do this first. Full-width and composed forms become the ordinary ones."""
    return unicodedata.normalize("NFKC", text if text.isascii() else _ODD_QUOTES.sub("'", text))


def words_of(text: str) -> set[str]:
    words, last, last_end = set(), "", 0
    for match in _PART.finditer(text):
        part, stem = _forms(match[0])
        words.add(stem)
        if last and text[last_end : match.start()] in _JOINERS:
            words.add(f"{last} {part}")
        last, last_end = part, match.end()
    return words


def query_words(query: str) -> set[str]:
    """People write "the kettle refund" for a text that has no "the"."""
    text = _POSSESSIVE.sub("", normalise(query))
    words = words_of(text)
    fillers = _FILLERS.intersection(_PART.findall(text.lower()))
    return words - fillers or words


def excerpt(text: str, query: str) -> list[tuple[str, bool]]:
    """The stretch of `text` with most of the query's words, in pieces: is each one a match?"""
    hits = list(islice(_hits(text, query_words(query)), MOST_HITS))
    if not hits:
        return []

    def words_after(at: int) -> int:
        return len({word for start, _, word in hits if 0 <= start - at < SHOWN_CHARS // 2})

    best = max((start for start, _, _ in hits), key=words_after)
    at = first = max(best - SHOWN_BEFORE, 0)
    if first and " " in text[first:best]:
        at = first = text.index(" ", first) + 1
    end, pieces = first + SHOWN_CHARS, [("…" if first else "", False)]
    for start, stop, _ in hits:
        if first <= start < end:
            pieces += [(text[at:start], False), (text[max(start, at) : stop], True)]
            at = stop
    pieces.append((text[at:end] + ("…" if len(text) > max(at, end) else ""), False))
    return _merged(pieces)


def _hits(text: str, wanted: set[str]) -> Iterator[tuple[int, int, str]]:
    """A part that the query has in a pair is a hit only in that pair."""
    paired = {_forms(part)[1] for word in wanted if " " in word for part in word.split(" ")}
    alone, last, last_span = wanted - paired, "", (0, 0)
    for match in _PART.finditer(text):
        part, stem = _forms(match[0])
        if f"{last} {part}" in wanted and text[last_span[1] : match.start()] in _JOINERS:
            yield last_span[0], match.end(), f"{last} {part}"
        elif stem in alone:
            yield *match.span(), stem
        last, last_span = part, match.span()


def _merged(pieces: list[tuple[str, bool]]) -> list[tuple[str, bool]]:
    merged: list[tuple[str, bool]] = []
    for text, is_match in pieces:
        if merged and merged[-1][1] == is_match:
            merged[-1] = (merged[-1][0] + text, is_match)
        elif text:
            merged.append((text, is_match))
    return merged


@lru_cache(maxsize=20_000)
def _forms(part: str) -> tuple[str, str]:
    """Without case and accents; and also as its English stem, so that refund finds refunds."""
    plain = _OPTIONAL.sub("", unicodedata.normalize("NFD", part[:200].casefold()))
    plain = unicodedata.normalize("NFC", plain).replace("\u0131", "i")
    if not (plain.isascii() and plain.isalpha()):
        return plain, plain
    return plain, _STEMMER.analyze(plain)[0]
