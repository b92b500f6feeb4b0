"""What a stopped job needs from a person, on its own page and on its thread's."""

import logging
from functools import cached_property
from typing import Any

from django.contrib import messages
from django.core.exceptions import ValidationError
from django.http import Http404, HttpRequest

from jobs.console.answer_forms import AnswerForm, BreakpointForm, answer_form
from jobs.http import caller_of
from jobs.models import Job, Question
from jobs.services.breakpoints import go_on, is_at_breakpoint, read_breakpoint
from jobs.services.questions import answer_question

logger = logging.getLogger(__name__)


class Prompts:
    """The forms of console/job/prompts.html."""

    def __init__(self, job: Job | None) -> None:
        self._job = job
        self._answers = {q.pk: answer_form(None, q) for q in (job.open_questions if job else ())}

    @property
    def answer_forms(self) -> list[AnswerForm]:
        return list(self._answers.values())

    @cached_property
    def breakpoint_form(self) -> BreakpointForm | None:
        if not (self._job and is_at_breakpoint(self._job)):
            return None
        try:
            stop = read_breakpoint(self._job)
        except Exception:  # The page must open, though the graph is gone or its factory fails.
            logger.warning("The state of job %s could not be read.", self._job.pk, exc_info=True)
            return None
        return BreakpointForm(None, stop)

    def take(self, request: HttpRequest) -> Job | None:
        """Act on a posted form, and return the job that goes on. None if the form is refused."""
        if self._job is None:
            raise Http404("Nothing is asked here.")
        if "question" in request.POST:
            return self._answer(request, self._job)
        if self.breakpoint_form is None:
            messages.error(request, "The job is no longer at that breakpoint.")
            return self._job
        form = self.breakpoint_form = BreakpointForm(request.POST, self.breakpoint_form.stop)
        if form.is_valid():
            with form.showing_refusals():
                return go_on(job_id=self._job.pk, caller=caller_of(request), **form.arguments())
        return None

    def _answer(self, request: HttpRequest, job: Job) -> Job | None:
        # A late answer is to an earlier job of the thread, and is shown again with the refusal.
        asked = (
            Question.objects.filter(job__thread=job.thread_id) if job.thread_id else job.questions
        )
        if (question := chosen(asked, request.POST["question"])) is None:
            raise Http404("The job has no such question.")
        form = self._answers[question.pk] = answer_form(request.POST, question)
        if form.is_valid():
            with form.showing_refusals():
                following = answer_question(
                    job_id=question.job_id,
                    question_id=question.pk,
                    caller=caller_of(request),
                    **form.arguments(),
                )
                messages.success(request, "The answer is sent.")
                return following
        return None


def chosen(rows: Any, key: str | None) -> Any:
    """The row of that key, or None, also where it could be no key at all."""
    try:
        return rows.filter(pk=key).first()
    except ValidationError:
        return None
