"""Store a repository's earlier issues, and keep their kinds in step with its label mapping."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from itertools import islice
from typing import Any

from django.utils import timezone

from jobs.triage.code.models import Repository
from jobs.triage.graph.learning import wording_of
from jobs.triage.issues.duplicates import search_terms
from jobs.triage.issues.embedding import embed
from jobs.triage.issues.labels import kind_of, mapping_of
from jobs.triage.issues.models import EarlierIssue, LabelMapping
from jobs.triage.issues.records import IssueRecord, clean_issue

_BATCH = 100  # one page of GitHub's, so that an import that is cut off keeps what it has read
_REPLACED_FIELDS = (
    *("title", "body", "labels", "url", "kind", "updated_at"),
    *("search_terms", "wording_terms", "wording_scores", "embedding"),
)


def import_issues(*, repository: Repository, records: Iterable[IssueRecord]) -> Counter[str]:
    """Add issues, or replace those of the same number. Count them by kind; no kind is ""."""
    mapping, remaining = mapping_of(repository), iter(records)
    kinds: dict[int, str] = {}
    while batch := {record.number: record for record in islice(remaining, _BATCH)}:
        rows = [_row(repository, batch[number], mapping) for number in sorted(batch)]
        EarlierIssue.objects.bulk_create(
            rows,
            update_conflicts=True,
            unique_fields=("repository", "number"),
            update_fields=_REPLACED_FIELDS,
        )
        kinds |= {row.number: row.kind for row in rows}
    return Counter(kinds.values())


def store_issue(*, repository: Repository, issue: dict[str, Any]) -> None:
    """Store one issue from GitHub's JSON. Raises InvalidInput if it has no number or title."""
    import_issues(repository=repository, records=[clean_issue(issue)])


def forget_issue(*, repository: Repository, number: int) -> None:
    EarlierIssue.objects.filter(repository=repository, number=number).delete()


def apply_label_mapping(*, repository: Repository) -> None:
    mapping, issues = mapping_of(repository), EarlierIssue.objects.filter(repository=repository)
    changed: dict[str, list[int]] = {}
    for pk, labels, old in issues.values_list("pk", "labels", "kind"):
        if (kind := kind_of(labels, mapping)) != old:
            changed.setdefault(kind, []).append(pk)
    for kind, pks in changed.items():
        issues.filter(pk__in=pks).update(kind=kind, updated_at=timezone.now())


def _row(repository: Repository, record: IssueRecord, mapping: LabelMapping) -> EarlierIssue:
    wording, kind = wording_of(record.title, record.body), kind_of(record.labels, mapping)
    return EarlierIssue(
        repository=repository,
        kind=kind,
        search_terms=search_terms(record.title, record.body),
        wording_terms=wording.terms,
        wording_scores=list(wording.scores),
        embedding=embed(record.title, record.body) if kind else b"",
        **asdict(record),
    )
