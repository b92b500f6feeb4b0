"""A job's page, and what can be done from it."""

from collections.abc import Callable
from typing import Any
from uuid import UUID

from django.contrib import messages
from django.contrib.admin.models import DELETION, LogEntry
from django.core.exceptions import PermissionDenied
from django.db import transaction
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse
from django.views.decorators.http import require_POST

from jobs.admin.cap_stops import cap_notes
from jobs.admin.question_prompts import Prompts, chosen
from jobs.console.display import title_of
from jobs.console.forms import TextField
from jobs.console.job_forms import NewJobForm, ReplayForm
from jobs.console.rendering import MOST_LISTED, page, user_of
from jobs.errors import DomainError, Repeated
from jobs.http import caller_of
from jobs.models import Job
from jobs.review.blindness import ratings_shown_to
from jobs.review.intake import give_feedback, send_to_review
from jobs.services.agents import graph_behind, names_to_run
from jobs.services.chats import stop_turn
from jobs.services.control import cancel_job, pause_job, resume_job
from jobs.services.decisions import breakpoint_id, continuation_of
from jobs.services.imported import check_ran_here
from jobs.services.permissions import is_admin
from jobs.services.repeats import Erasure, Extent, erasure_of
from jobs.services.replays import continue_job, next_budget, rerun_job, retry_turn, turn_of
from jobs.services.retention import erase_job
from jobs.services.submission import submit_job
from jobs.states import ErrorCode, JobStatus

FEW = 10
CONTROLS: dict[str, Callable[..., Job]] = {
    "pause": pause_job,
    "cancel": cancel_job,
    "stop": stop_turn,
    "continue": continue_job,
    "retry": retry_turn,
}


def job_page(request: HttpRequest, job_id: UUID) -> HttpResponse:
    """Answers are posted here, so that a refused one is shown again as it was typed."""
    job = get_object_or_404(Job.objects.select_related("owner"), pk=job_id)
    prompts = Prompts(request, job)
    if request.method == "POST" and (following := prompts.take()):
        return _to_page_of(following)
    ran_out = job.error_code == ErrorCode.BUDGET_EXCEEDED
    ran_out = ran_out and not continuation_of(job)
    budget = next_budget(job, caller_of(request)) if ran_out else None
    caps = cap_notes(job, user_of(request), budget)
    ratings = ratings_shown_to(request.user).filter(job=job).select_related("user")
    return page(
        request,
        "job/page",
        status=prompts.status,
        title=title_of(job if job.output else turn_of(job)[0]),
        job=job,
        prompts=prompts,
        paused_at=breakpoint_id(job) if job.status == JobStatus.PAUSED else "",
        actions=job.actions.order_by("-pk")[:MOST_LISTED],
        next_budget=caps.offer_usd,
        caps=caps,
        own_rating=job.feedback.filter(user=user_of(request)).first(),
        ratings=ratings.order_by("-given_at")[:MOST_LISTED],
        reviews=job.review_items.select_related("reviewer").order_by("-pk")[:MOST_LISTED],
        replays=job.replays.only("graph", "status").order_by("-created_at")[:MOST_LISTED],
    )


@require_POST
def act(request: HttpRequest, job_id: UUID) -> HttpResponse:
    job, action = get_object_or_404(Job, pk=job_id), request.POST.get("action", "")
    comment, caller = TextField().clean(request.POST.get("comment")), caller_of(request)
    try:
        if action in CONTROLS:
            job = CONTROLS[action](job_id=job.pk, caller=caller)
        elif action == "resume":
            seen = request.POST.get("checkpoint_id", "")
            resume_job(job_id=job.pk, caller=caller, checkpoint_id=seen)
        elif action in ("up", "down"):
            # A thread's page has the thumbs alone, and must not wipe an earlier comment.
            if "comment" not in request.POST and (
                own := job.feedback.filter(user=caller.user).first()
            ):
                comment = own.comment
            give_feedback(job_id=job.pk, caller=caller, positive=action == "up", comment=comment)
            messages.success(request, "Your rating is saved.")
        elif action == "review":
            send_to_review(job_id=job.pk, detail=comment, caller=caller)
            messages.success(request, "The job is in the review queue.")
        else:
            raise Http404("There is no such action.")
    except Repeated as error:
        messages.info(request, error.message)
    except DomainError as error:
        messages.error(request, error.message)
    if job.thread_id and "from_thread" in request.POST:
        return redirect(
            reverse("admin:jobs_thread_page", args=[job.thread_id], fragment=f"turn-{job.pk}")
        )
    return _to_page_of(job)


def new_job(request: HttpRequest) -> HttpResponse:
    graphs = names_to_run(caller_of(request))
    graph = request.GET.get("graph") or next(iter(graphs), "")
    form = NewJobForm(request.POST or None, graph=graph_behind(graph), user=user_of(request))
    if form.is_valid():
        with form.showing_refusals():
            job = submit_job(caller=caller_of(request), graph=graph, **form.arguments())
            return _to_page_of(job)
    return page(request, "job/new", title="New job", form=form, graphs=graphs, graph=graph)


def replay(request: HttpRequest, job_id: UUID) -> HttpResponse:
    job = get_object_or_404(Job, pk=job_id)
    try:
        check_ran_here(job)
    except DomainError as error:
        messages.error(request, error.message)
        return _to_page_of(job)
    step = chosen(job.spans, request.GET.get("step"))
    form = ReplayForm(request.POST or None, job=job, step=step)
    if form.is_valid():
        with form.showing_refusals():
            return _to_page_of(rerun_job(job=job, caller=caller_of(request), **form.arguments()))
    return page(request, "job/replay", title="Replay", job=job, form=form)


def erase(request: HttpRequest, job_id: UUID) -> HttpResponse:
    if not is_admin(request.user):
        raise PermissionDenied
    job = get_object_or_404(Job, pk=job_id)
    if request.method != "POST":
        own, repeats, everything = (erasure_of(job, each) for each in Extent)
        more, others = _listed(repeats.beyond(own)), _listed(everything.beyond(repeats))
        title = "Erase this job?"
        return page(request, "job/erase", title=title, job=job, repeats=more, others=others)
    # A page that listed nothing more offered no choice.
    extent = next((each for each in Extent if each == request.POST.get("extent")), Extent.JOB)
    try:
        with transaction.atomic():
            # The log names it by graph and id, and so keeps none of its text.
            LogEntry.objects.log_actions(user_of(request).pk, [job], DELETION)
            erase_job(job_id=job.pk, caller=caller_of(request), extent=extent)
    except DomainError as error:
        messages.error(request, error.message)
        return _to_page_of(job)
    messages.success(request, f"The job {job} is erased.")
    return redirect("admin:jobs_job_changelist")


def _listed(erasure: Erasure) -> dict[str, Any]:
    """The first few of each kind, and how many it has. Empty if there is nothing."""
    kinds: dict[str, QuerySet[Any]] = {
        "jobs": erasure.jobs.only("pk"),
        "threads": erasure.threads.select_related("owner").only("app_user", "owner__username"),
        "store_items": erasure.items.only("namespace", "key"),
    }
    return {
        kind: {"first": rows.order_by("created_at")[:FEW], "count": count}
        for kind, rows in kinds.items()
        if (count := rows.count())
    }


def _to_page_of(job: Job) -> HttpResponse:
    return redirect("admin:jobs_job_change", job.pk)
