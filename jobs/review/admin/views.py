"""The review screen. The queue's filters travel with it, so that "next" keeps to them."""

from contextlib import suppress
from itertools import chain
from typing import Any
from urllib.parse import urlencode
from uuid import UUID

from django.contrib import messages
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404, redirect
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.html import format_html
from django.views.decorators.http import require_POST

from jobs.console.display import title_of
from jobs.console.forms import ServiceForm
from jobs.console.job_forms import RerunForm
from jobs.console.lists import CURSOR, bounded_count
from jobs.console.presentation import ReplyForm, presentation_of
from jobs.console.rendering import MOST_LISTED, page, user_of
from jobs.errors import Conflict, DomainError, InvalidInput
from jobs.http import caller_of
from jobs.models import Job
from jobs.review import services
from jobs.review.admin.forms import CallsForm, ScoreForm, SpanNoteForm
from jobs.review.models import OPEN, ReviewItem, Verdict
from jobs.review.span_notes import note_span
from jobs.services.corrections import why_only_the_record_changes

FILTERS = "_changelist_filters"  # the admin's own name for them


def open_next(request: HttpRequest, among: QuerySet[ReviewItem]) -> HttpResponse:
    filters = request.GET.urlencode()
    if item := services.reserve_next(caller=caller_of(request), among=among):
        query = {FILTERS: filters} if filters else None
        return redirect(reverse("admin:review_page", args=[item.pk], query=query))
    if among.filter(OPEN).exists():
        messages.info(request, "What is left is held by others, or was skipped by you.")
    return redirect(reverse("admin:review_reviewitem_changelist", query=request.GET))


def open_latest_of(request: HttpRequest, job_id: UUID) -> HttpResponse:
    item = ReviewItem.objects.filter(job=job_id).order_by("-pk").first()
    if item is None:
        raise Http404("The job has no review.")
    return redirect("admin:review_page", item.pk)


def review_page(request: HttpRequest, item_id: int) -> HttpResponse:
    items = ReviewItem.objects.select_related("job__owner", "reviewer", "held_by")
    item, user = get_object_or_404(items, pk=item_id), user_of(request)
    job, typed, verdict = item.job, request.POST or None, request.POST.get("verdict")
    if verdict == "skip":
        services.skip(item_id=item.pk, caller=caller_of(request))
        return _to_next(request)

    scores = ScoreForm(typed, job=job)
    correction: Any = presentation_of(job.graph, job).correction_form(typed, job=job)
    calls = CallsForm(typed, job) if isinstance(correction, ReplyForm) else None
    rerun = RerunForm(typed, job=job)
    forms: dict[Any, list[ServiceForm]] = {
        Verdict.CORRECTED: [calls, correction] if calls else [correction],
        Verdict.RERUN: [rerun],
    }
    for form in chain(*forms.values()):
        for field in form.fields.values():
            field.widget.attrs["form"] = "decision"  # On the page, they stand outside it.
    refusal = ""
    if verdict in Verdict.values or "adopt" in request.POST:
        try:
            if decided := _decide(request, item, [scores, *forms.get(verdict, ())]):
                _announce(request, decided)
                return _to_next(request)
        except DomainError as error:
            refusal = error.message
    with suppress(Conflict):
        services.reserve(item_id=item.pk, caller=caller_of(request))
    item = items.get(pk=item_id)
    return page(
        request,
        "review/page",
        status=409 if refusal else 400 if typed else 200,
        title=title_of(job),
        item=item,
        job=item.job,
        can_decide=item.is_open and item.holder == user,
        refusal=refusal,
        independent_reviews=[]
        if item.missing_reviews
        else item.independent_reviews.select_related("reviewer"),
        has_reviewed=item.missing_reviews
        and item.independent_reviews.filter(reviewer=user).exists(),
        verdict=verdict,
        scores=scores,
        scores_given=item.scores.items(),
        correction=correction,
        calls=calls,
        rerun=rerun,
        filters=_filters(request),
        open_reviews=bounded_count(ReviewItem.objects.filter(OPEN).order_by("pk")),
        ratings=job.feedback.filter(positive=True).select_related("user")[:MOST_LISTED],
        reviews=items.filter(job=job).exclude(pk=item.pk).order_by("-pk")[:MOST_LISTED],
    )


@require_POST
def save_span_note(request: HttpRequest, job_id: UUID, span_id: UUID) -> HttpResponse:
    """Answers with the span's notes, which the page puts in place of the old ones."""
    job, form = get_object_or_404(Job.objects.only("pk"), pk=job_id), SpanNoteForm(request.POST)
    if form.is_valid():
        with form.showing_refusals():
            note_span(job_id=job.pk, span_id=span_id, caller=caller_of(request), **form.arguments())
    notes = job.span_notes.filter(span_id=span_id).select_related("user")
    context = {"job": job, "span_id": span_id, "notes": notes, "form": form}
    status = 400 if form.errors else 200
    return TemplateResponse(request, "console/review/span_notes.html", context, status=status)


@require_POST
def renew_hold(request: HttpRequest, item_id: int) -> HttpResponse:
    item = get_object_or_404(ReviewItem, pk=item_id)
    try:
        services.reserve(item_id=item.pk, caller=caller_of(request))
    except Conflict as error:
        return HttpResponse(error.message, "text/plain; charset=utf-8", status=409)
    return HttpResponse(status=204)


def _decide(request: HttpRequest, item: ReviewItem, forms: list[ServiceForm]) -> ReviewItem | None:
    """None where a form now shows what is wrong with it."""
    if not all(form.is_valid() for form in forms):
        return None
    arguments = {name: value for form in forms for name, value in form.arguments().items()}
    arguments["verdict"] = request.POST.get("verdict")
    if "adopt" in request.POST:
        arguments |= _adopted(item, request.POST["adopt"])
    try:
        return services.decide(item_id=item.pk, caller=caller_of(request), **arguments)
    except InvalidInput as error:
        next((f for f in forms if error.field in f.fields), forms[-1]).show_refusal(error)
        return None


def _adopted(item: ReviewItem, key: str) -> dict[str, Any]:
    """One of the independent corrections, as the verdict that settles the item."""
    for review in () if item.missing_reviews else item.independent_reviews.all():
        if (str(review.pk), review.verdict) == (key, Verdict.CORRECTED):
            given = {"output": review.correction, "tool_calls": review.tool_calls}
            return given | {"verdict": review.verdict, "expects_calls": False}
    raise Http404("The item has no such correction.")


def _announce(request: HttpRequest, item: ReviewItem) -> None:
    url = reverse("admin:jobs_job_change", args=[item.rerun_job_id or item.job_id])
    done = Verdict(item.verdict).label if item.verdict else "Your review is saved"
    if item.verdict == Verdict.CORRECTED and item.job.shares_checkpoints:
        # A new turn may have come while the reviewer typed.
        item.job.refresh_from_db()
        goes_on = not why_only_the_record_changes(item.job)
        done += ", and the thread goes on from it" if goes_on else ", in the record only"
    messages.success(request, format_html('{}: <a href="{}">{}</a>', done, url, title_of(item.job)))


def _filters(request: HttpRequest) -> str:
    filters = QueryDict(request.GET.get(FILTERS, "")).dict()
    return urlencode(
        {name: each for name, each in filters.items() if name not in (CURSOR, "state")}
    )


def _to_next(request: HttpRequest) -> HttpResponse:
    return redirect(f"{reverse('admin:review_next')}?{_filters(request)}")
