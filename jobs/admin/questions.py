"""The inbox: every open question of jobs and threads, oldest first."""

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.template.defaultfilters import truncatechars
from django.urls import reverse
from django.utils.html import format_html

from jobs.console import display
from jobs.console.access import ReviewersAdmin
from jobs.console.job_rows import GraphFilter, with_titles
from jobs.console.lists import LargeTableAdmin
from jobs.models import Purpose, Question


@admin.register(Question)
class QuestionAdmin(ReviewersAdmin, LargeTableAdmin):
    list_display = ("question", "graph", "owner", "asked", "ends")
    list_display_links = None
    list_filter = (GraphFilter,)
    list_select_related = ("job__owner",)
    ordering = ("asked_at", "pk")
    actions = None
    csv_columns = ("id", "job_id", "job__graph", "text", "asked_at", "deadline")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Question]:
        # An eval answers its own questions.
        asked = super().get_queryset(request).exclude(job__purpose=Purpose.EVAL)
        return with_titles(asked.filter(closed_at=None))

    def question(self, question: Question) -> str:
        job = question.job
        page = ("thread", job.thread_id) if job.shares_checkpoints else ("job", job.pk)
        return format_html(
            '<a href="{}"><span class="cell-title">{}</span><span class="cell-note">{}</span></a>',
            reverse(
                f"admin:jobs_{page[0]}_page", args=[page[1]], fragment=f"question-{question.pk}"
            ),
            self.text(question),
            truncatechars(getattr(question, "title", "") or "", display.LONGEST_TITLE),
        )

    def text(self, question: Question) -> str:
        return display.question_title(question)

    def graph(self, question: Question) -> str:
        return question.job.graph

    def owner(self, question: Question) -> str | None:
        return str(question.job.owner or question.job.app_user) or None

    def asked(self, question: Question) -> str:
        return display.ago(question.asked_at)

    def ends(self, question: Question) -> str:
        return display.ago(question.deadline)
