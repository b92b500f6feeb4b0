"""Reviewers' notes and scores on the steps and calls of a trace."""

from typing import Any
from uuid import UUID

from django.utils import timezone

from jobs.errors import InvalidInput, NotFound
from jobs.lib.text import clean_text
from jobs.models import Question, Span
from jobs.review.models import SCORES, SpanNote
from jobs.services.permissions import Caller, check_reviewer


def note_span(
    *, job_id: UUID, span_id: UUID, caller: Caller, score: int | None = None, note: str = ""
) -> None:
    """Store it in place of the reviewer's earlier one. With neither score nor note, remove that."""
    user = check_reviewer(caller)
    if not any(kind.objects.filter(job=job_id, pk=span_id).exists() for kind in (Span, Question)):
        raise NotFound("The job has no such span.")
    if score is not None and score not in SCORES:
        raise InvalidInput("A score is from 1 to 5.", field="score")
    own: dict[str, Any] = {"job_id": job_id, "span_id": span_id, "user": user}
    if score or note.strip():
        given = {"score": score, "note": clean_text(note), "given_at": timezone.now()}
        SpanNote.objects.update_or_create(**own, defaults=given)
    else:
        SpanNote.objects.filter(**own).delete()
