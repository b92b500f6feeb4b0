"""Learn how one project tells its kinds of issue apart, as a correction to the wording rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jobs.triage.graph.evidence import read_evidence, shorten
from jobs.triage.graph.kinds import wording_scores
from jobs.triage.graph.state import KINDS, Kind
from jobs.triage.graph.vectors import SLOTS, Corpus, Floats, Slots, pack

_TOKEN = re.compile(r"[^\W\d_]+|[?!:\[#`<]|0")
_MOST_CHARACTERS = 4000
# The body, the title, whole lines (a template's), and the body's opening at two lengths.
_PART_WEIGHTS = (1, 0.35, 0.4, 0.4, 0.2)
_EMBEDDING_WEIGHTS = (0.1, 0.2)  # the title, the prose
_BIAS = 0.3
_FORM_BONUS = 0.4
_RIDGE = 0.3
_PASSES = 12


@dataclass(frozen=True)
class Wording:
    """All that is learned from: an issue's terms, and the rules' score for each kind."""

    terms: bytes
    scores: Sequence[float]


@dataclass(frozen=True)
class Lesson:
    wording: Wording
    kind: Kind
    reviewed: bool = False
    embedding: bytes = b""


def wording_of(title: str, body: str) -> Wording:
    scores = wording_scores(read_evidence(title, body), body)
    text = shorten(body, _MOST_CHARACTERS).lower()
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip()]
    parts = [_terms(text), _terms(title[:300]), lines, _terms(text[:300]), _terms(text[:100])]
    return Wording(pack(parts), [scores[kind] for kind in KINDS])


class KindModel:
    """A ridge regression on what the rules get wrong, so with no lessons it is the rules."""

    def __init__(self, lessons: Sequence[Lesson], *, use_embeddings: bool = False) -> None:
        if len({lesson.kind for lesson in lessons}) < 2:
            # A project that labels only its bugs does not have only bugs.
            lessons = [one for one in lessons if one.reviewed and _by_rules(one) != one.kind]
        # The rules count for less as lessons gather.
        self._ignorance = 1 / (1 + len(lessons) / 15)
        self._trust_in_rules = 0.09 + 0.15 * self._ignorance
        embedded = [_unpack(one.embedding) for one in lessons if one.embedding and use_embeddings]
        self._centre = np.mean(embedded, axis=0) if len(embedded) > 1 else np.zeros(0)
        self._corpus = Corpus([lesson.wording.terms for lesson in lessons], _PART_WEIGHTS)
        self._weights = np.zeros((SLOTS + 1 + self._centre.size, len(KINDS)), dtype=np.float32)
        self._fit(lessons)

    def classify(
        self, *, title: str, body: str, form: Kind | None = None, embedding: bytes = b""
    ) -> Kind:
        wording = wording_of(title, body)
        slots, values = self._features(*self._corpus.vector(wording.terms), embedding)
        scores = self._trust_in_rules * _centred(wording) + values @ self._weights[slots]
        if form:  # With lessons, what each form means is learned from its lines.
            scores[KINDS.index(form)] += _FORM_BONUS * self._ignorance
        return KINDS[int(scores.argmax())]

    def _features(self, slots: Slots, values: Floats, embedding: bytes) -> tuple[Slots, Floats]:
        """Add the embedding, and a term of every issue, which learns how common each kind is."""
        added = np.array([_BIAS])
        if embedding and self._centre.size:
            # What all of a project's issues share says nothing of their kind.
            parts = _unpack(embedding) - self._centre
            lengths = np.linalg.norm(parts, axis=1, keepdims=True) + 1e-6
            added = np.append(added, parts / lengths * np.sqrt(_EMBEDDING_WEIGHTS)[:, None])
        more = np.arange(SLOTS, SLOTS + len(added), dtype=np.uint32)
        return np.append(slots, more), np.append(values, added.astype(np.float32))

    def _fit(self, lessons: Sequence[Lesson]) -> None:
        """Coordinate descent on the dual problem: one exact step for each lesson in turn."""
        # A kind that no lesson has is left to the rules, or it could never be given again.
        taught = np.array([any(lesson.kind == kind for lesson in lessons) for kind in KINDS])
        rows = []
        for position, lesson in enumerate(lessons):
            slots, values = self._features(*self._corpus[position], lesson.embedding)
            target = np.array([kind == lesson.kind for kind in KINDS]) - 1 / len(KINDS)
            missed = taught * (target - self._trust_in_rules * _centred(lesson.wording))
            rows.append((slots, values, missed, _RIDGE / 3 if lesson.reviewed else _RIDGE))
        duals = np.zeros((len(rows), len(KINDS)))
        shuffler = np.random.default_rng(0)
        for _ in range(_PASSES):
            for position in shuffler.permutation(len(rows)):
                slots, values, missed, ridge = rows[position]
                weights = self._weights[slots]
                error = missed - values @ weights - ridge * duals[position]
                step = error / (values @ values + ridge)
                duals[position] += step
                self._weights[slots] = weights + np.outer(values, step)


def _terms(text: str) -> list[str]:
    tokens = _TOKEN.findall(re.sub(r"\d+", "0", text.lower()))
    return [*tokens, *map(" ".join, pairwise(["^", *tokens, "$"]))] if tokens else []


def _by_rules(lesson: Lesson) -> Kind:
    return KINDS[int(np.argmax(lesson.wording.scores))]


def _centred(wording: Wording) -> Floats:
    roots = np.sqrt(np.array(wording.scores, dtype=np.float32))
    centred: Floats = roots - roots.mean()
    return centred


def _unpack(embedding: bytes) -> Floats:
    return np.frombuffer(embedding, "<f2").astype(np.float32).reshape(len(_EMBEDDING_WEIGHTS), -1)
