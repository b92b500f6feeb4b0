"""The list of threads."""

from collections.abc import Sequence
from typing import Any

from django.contrib import admin
from django.db.models import Count, OuterRef, Q, QuerySet, Subquery, Sum
from django.http import HttpRequest
from django.urls import URLPattern
from django.utils.html import format_html, format_html_join

from jobs.admin import app_users, thread_views
from jobs.console import display
from jobs.console.access import ReviewersAdmin, reviewer_path
from jobs.console.job_rows import GraphFilter
from jobs.console.lists import KeysetChangeList, LargeTableAdmin
from jobs.models import Job, Purpose, ReviewStatus, Thread
from jobs.models.large_values import one_at_a_time, sparingly
from jobs.review.blindness import ratings_shown_to
from jobs.services.permissions import AnyUser
from jobs.services.replays import BRINGS_INPUT


class ThreadList(KeysetChangeList):
    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        _add_figures(self.result_list, request.user)


@admin.register(Thread)
class ThreadAdmin(ReviewersAdmin, LargeTableAdmin):
    list_display = ("thread", "state", "turns", "cost", "time", "verdicts", "who", "updated")
    list_filter = ("status", GraphFilter)
    list_select_related = ("owner",)
    ordering = ("-updated_at", "-pk")
    actions = None
    csv_columns = ("id", "graph", "status", "owner", "app_user", "created_at", "updated_at")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Thread]:
        threads = super().get_queryset(request).filter(deleted_at=None, is_temporary=False)
        first = Job.objects.filter(thread=OuterRef("pk")).order_by("created_at")
        threads = threads.alias(purpose=Subquery(first.values("purpose")[:1]))
        real: QuerySet[Thread] = threads.filter(Q(purpose=None) | ~Q(purpose=Purpose.EVAL))
        return real.defer("values", "interrupts", "config", "metadata")

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[ThreadList]:
        return ThreadList

    def get_urls(self) -> list[URLPattern]:
        return [
            reviewer_path("add/", thread_views.new_thread, "jobs_thread_add"),
            reviewer_path("<uuid:thread_id>/change/", thread_views.thread_page, "jobs_thread_page"),
            reviewer_path("tokens/<uuid:job_id>/", thread_views.tokens, "jobs_thread_tokens"),
            reviewer_path("erase-app-user/", app_users.erase, "jobs_thread_erase_app_user"),
            *super().get_urls(),
        ]

    def thread(self, thread: Any) -> str:
        return format_html(
            '<span class="cell-title">{}</span><span class="cell-note">{} · <code>{}</code></span>',
            thread.figures.get("title") or thread,
            thread.graph or "no graph yet",
            str(thread.pk)[:8],
        )

    @admin.display(description="status")
    def state(self, thread: Thread) -> str:
        return display.badge(thread.status)

    def turns(self, thread: Any) -> str | None:
        """Unknown for a thread that has a state and no jobs, as an import or a copy has."""
        turns = thread.figures.get("turns", 0)
        return None if thread.checkpoint_id and not turns else f"{turns:,}"

    def cost(self, thread: Any) -> str:
        return display.usd(thread.figures.get("cost"))

    @admin.display(description="duration")
    def time(self, thread: Any) -> str:
        return display.duration(thread.figures.get("seconds") or None)

    @admin.display(description="ratings and reviews")
    def verdicts(self, thread: Any) -> str:
        names = {"thumbs_up": "up", "thumbs_down": "down", ReviewStatus.PENDING: "in review"}
        badges = (
            (display.badge(kind, f"{count} {names.get(kind, kind)}"),)
            for kind in ("thumbs_up", "thumbs_down", *ReviewStatus.values)
            if (count := thread.figures.get(kind))
        )
        return format_html_join(" ", "{}", badges)

    @admin.display(description="owner")
    def who(self, thread: Thread) -> str | None:
        return str(thread.owner or thread.app_user) or None

    def updated(self, thread: Thread) -> str:
        return display.ago(thread.updated_at)


def _add_figures(threads: Sequence[Any], user: AnyUser) -> None:
    """For one page of threads, in a few queries whatever their length."""
    figures: dict[Any, dict[str, Any]] = {thread.pk: {} for thread in threads}
    jobs = Job.objects.filter(thread__in=list(figures))
    turns = jobs.filter(BRINGS_INPUT, left_thread=False)
    totals = jobs.values("thread").annotate(
        turns=Count("pk", filter=BRINGS_INPUT & Q(left_thread=False)),
        cost=Sum("running_cost_usd"),
        seconds=Sum("run_seconds"),
        **{each: Count("pk", filter=Q(review_status=each)) for each in ReviewStatus.values},
    )
    for row in totals:
        figures[row["thread"]] |= row
    ratings = ratings_shown_to(user).filter(job__in=jobs).values_list("job__thread", "positive")
    for thread_id, positive, count in ratings.annotate(count=Count("pk")):
        figures[thread_id]["thumbs_up" if positive else "thumbs_down"] = count
    latest = turns.order_by("thread", "-created_at").distinct("thread").values("pk")
    titled = Job.objects.filter(pk__in=latest).only("thread", "graph", "input")
    for job in one_at_a_time(sparingly(titled, len(threads))):
        figures[job.thread_id]["title"] = display.title_of(job)
    for thread in threads:
        thread.figures = figures[thread.pk]
