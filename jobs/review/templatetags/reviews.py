"""What reviewers add to other pages: `{% load reviews %}`."""

from typing import Any
from uuid import UUID

from django import template

from jobs.models import Job
from jobs.review import agreement
from jobs.review.admin.forms import SpanNoteForm

register = template.Library()


@register.inclusion_tag("console/review/span_notes.html", takes_context=True)
def span_notes(context: template.Context, job: Job, span_id: UUID) -> dict[str, Any]:
    notes = list(job.span_notes.filter(span_id=span_id).select_related("user"))
    own = next((each for each in notes if each.user == context.get("user")), None)
    form = SpanNoteForm(initial={"note": own.note, "score": own.score} if own else None)
    return {"job": job, "span_id": span_id, "notes": notes, "form": form}


@register.simple_tag
def noted_spans(job: Job) -> set[UUID]:
    return set(job.span_notes.values_list("span_id", flat=True))


@register.inclusion_tag("console/review/agreement.html")
def reviewer_agreement(graph: str | None = None) -> dict[str, Any]:
    return {"rows": agreement.reviewer_agreement(graph or "")}
