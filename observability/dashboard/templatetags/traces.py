"""A job's trace and figures, for pages of the apps below this one: `{% load traces %}`."""

from typing import Any

from django import template
from django.core.paginator import Paginator

from jobs.models import Job
from observability.dashboard.waterfall import waterfall
from observability.models import JobTraceSummary
from observability.summaries import compute_summary
from observability.traces import job_spans

ROWS_PER_PAGE = 200

register = template.Library()


@register.inclusion_tag("console/job/trace.html", takes_context=True)
def trace(context: template.Context, job: Job) -> dict[str, Any]:
    request = context["request"]
    pages = Paginator(waterfall(job_spans(job, contents=False)), ROWS_PER_PAGE)
    return {"job": job, "rows": pages.get_page(request.GET.get("spans")), "request": request}


@register.simple_tag
def summary_of(job: Job) -> JobTraceSummary:
    """For a job that has none yet, what it would be so far."""
    stored: JobTraceSummary | None = getattr(job, "summary", None)
    return stored or compute_summary(job)
