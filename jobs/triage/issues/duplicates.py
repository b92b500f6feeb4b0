"""Find the issues that are most like a new one."""

import re
from collections.abc import Sequence

import numpy as np

from jobs.triage.code.index.layout import STEMMER
from jobs.triage.graph.evidence import read_evidence, shorten
from jobs.triage.graph.vectors import Corpus, pack
from jobs.triage.graph.words import words_of

_MOST_CHARACTERS = 6000
_NUMBER = re.compile(r"\d+(?:[.-]\d+)+|\d{3,}")  # versions, advisories and error codes
_TITLE_REPEATS = 3
_PART_WEIGHTS = (0.8, 0.2)  # the whole text, and the title alone
_LEAST_LIKENESS = 0.1
# A duplicate tends to follow soon after its original. A thousand issues back counts about half.
_FADING = 0.15
_RECENT_ISSUES = 10
_LATER_ISSUE_FACTOR = 0.4


def search_terms(title: str, body: str) -> bytes:
    """The issue template is left out, or every issue would be like every other."""
    evidence = read_evidence(title, shorten(body, _MOST_CHARACTERS))
    in_title = _terms(evidence.title)
    return pack([in_title * (_TITLE_REPEATS - 1) + _terms(evidence.text), in_title])


class DuplicateFinder:
    def __init__(self, issues: Sequence[tuple[int, bytes]]) -> None:
        """`issues` holds each one's number and search terms, in order of number."""
        self._numbers = np.array([number for number, _ in issues], dtype=np.int64)
        self._corpus = Corpus([terms for _, terms in issues], _PART_WEIGHTS)

    def closest(self, terms: bytes, *, own_number: int | None, limit: int) -> dict[int, float]:
        """Return numbers with their likeness, from 0 to 1, with the likeliest duplicate first."""
        likeness = self._corpus.likeness(terms)
        earlier = len(self._numbers)
        if own_number is not None:
            likeness[self._numbers == own_number] = 0
            earlier = int(np.searchsorted(self._numbers, own_number))
        age = earlier - np.arange(len(self._numbers))
        weight = np.where(age > 0, (1 + abs(age) / _RECENT_ISSUES) ** -_FADING, _LATER_ISSUE_FACTOR)
        alike = np.flatnonzero(likeness >= _LEAST_LIKENESS)
        best = alike[np.argsort(-(likeness * weight)[alike], kind="stable")[:limit]]
        return {int(self._numbers[at]): min(float(likeness[at]), 1) for at in best}


def _terms(text: str) -> list[str]:
    return [*STEMMER.analyze(words_of(text)), *_NUMBER.findall(text)]
