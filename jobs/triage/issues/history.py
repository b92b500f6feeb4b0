"""What a repository's earlier issues and reviews say about a new issue.

The rows are the only truth. Each process keeps what it worked out from them until they change.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from django.conf import settings
from django.db.models import Count, Max

from jobs.lib.db import query_patiently
from jobs.triage.code.models import Repository
from jobs.triage.graph.issue_forms import IssueForm, kind_of_form
from jobs.triage.graph.learning import KindModel, Lesson, Wording
from jobs.triage.graph.state import KINDS, Kind, SimilarIssue
from jobs.triage.issues.duplicates import DuplicateFinder, search_terms
from jobs.triage.issues.embedding import embed
from jobs.triage.issues.models import EarlierIssue, ReviewedKind

MOST_SIMILAR_ISSUES = 5
_MOST_SEARCHED_ISSUES = 50_000
_MOST_LESSONS_OF_A_KIND = 700  # which also keeps a flood of bugs from drowning the other kinds
_KEPT_REPOSITORIES = 8
_LESSON_FIELDS = ("wording_terms", "wording_scores", "embedding")

T = TypeVar("T")


class _Kept(Generic[T]):
    """The latest result for each of the repositories that were last used."""

    def __init__(self, work_out: Callable[[Repository], T]) -> None:
        self._work_out = work_out
        self._results: dict[int, tuple[object, T]] = {}
        # Fifty slots may all find the same change at once; working it out once is enough.
        self._lock = threading.Lock()

    def get(self, repository: Repository, *tables: type[EarlierIssue | ReviewedKind]) -> T:
        revision = query_patiently(
            lambda: [
                table.objects.filter(repository=repository).aggregate(
                    count=Count("*"), latest=Max("updated_at")
                )
                for table in tables
            ]
        )
        with self._lock:
            kept = self._results.pop(repository.pk, None)
            if kept is None or kept[0] != revision:
                kept = revision, query_patiently(lambda: self._work_out(repository))
            self._results[repository.pk] = kept
            if len(self._results) > _KEPT_REPOSITORIES:
                del self._results[next(iter(self._results))]
        return kept[1]


@dataclass(frozen=True)
class EarlierIssues:
    """The triage graph's `PriorReports` for one job."""

    repository: Repository
    own_number: int | None = None
    forms: Sequence[IssueForm] = ()

    def similar_to(self, *, title: str, body: str) -> list[SimilarIssue]:
        if (finder := _finder.get(self.repository, EarlierIssue)) is None:
            return []
        closest = finder.closest(
            search_terms(title, body), own_number=self.own_number, limit=MOST_SIMILAR_ISSUES
        )
        found = EarlierIssue.objects.filter(repository=self.repository, number__in=closest)
        rows = query_patiently(
            lambda: {row["number"]: row for row in found.values("number", "title", "url")}
        )
        return [
            SimilarIssue(
                number=number,
                title=rows[number]["title"],
                url=rows[number]["url"] or None,
                source="issue",
                score=round(likeness, 2),
            )
            for number, likeness in closest.items()
            if number in rows
        ]

    def learned_kind(self, *, title: str, body: str) -> Kind | None:
        model = _kind_model.get(self.repository, EarlierIssue, ReviewedKind)
        if model is None:
            return None
        form = kind_of_form(body, self.forms)
        return model.classify(title=title, body=body, form=form, embedding=embed(title, body))


@_Kept
def _finder(repository: Repository) -> DuplicateFinder | None:
    issues = EarlierIssue.objects.filter(repository=repository).order_by("-number")
    newest = issues.values_list("number", "search_terms")[:_MOST_SEARCHED_ISSUES]
    in_order = [(number, bytes(terms)) for number, terms in newest][::-1]
    return DuplicateFinder(in_order) if in_order else None


@_Kept
def _kind_model(repository: Repository) -> KindModel | None:
    reviewed = ReviewedKind.objects.filter(repository=repository).order_by("-updated_at")
    labelled = EarlierIssue.objects.filter(repository=repository).order_by("-number")
    lessons: list[Lesson] = []
    for kind in KINDS:
        room = _MOST_LESSONS_OF_A_KIND
        for rows in (reviewed, labelled):
            latest = rows.filter(kind=kind).values_list(*_LESSON_FIELDS)[:room]
            lessons += [
                Lesson(Wording(bytes(terms), scores), kind, rows is reviewed, bytes(embedding))
                for terms, scores, embedding in latest
            ]
            room -= len(latest)
    return KindModel(lessons, use_embeddings=settings.AGENTOPS_KIND_EMBEDDING) if lessons else None
