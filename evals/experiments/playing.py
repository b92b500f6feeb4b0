"""Plays an example: each turn as a job, with its answers to the graph's questions."""

from collections.abc import Callable
from decimal import Decimal
from uuid import uuid4

from django.db import transaction
from django.db.models import F

from evals.datasets.setups import EARLIER_TURNS
from evals.experiments.answering_models import is_chosen
from evals.experiments.approvals import harmless_answer, stand_ins_for
from evals.experiments.recordings import TOOL_RESULTS
from evals.experiments.subjects import job_settings, version_of
from evals.models import Experiment, Result
from evals.run_budget import OutOfMoney, RunBudget
from jobs.errors import InvalidInput
from jobs.lib.db import released_connection
from jobs.models import AssistantVersion, Job, Purpose, Question
from jobs.runtime.inline import run_here
from jobs.runtime.shutdown import shutdown
from jobs.services.control import resume_job
from jobs.services.lifecycle import fail, lock_job
from jobs.services.limits import default_budget, own_budget
from jobs.services.permissions import SYSTEM
from jobs.services.questions import MOST_DEFAULT_ANSWERS, answer_question, give_up_waiting
from jobs.services.submission import submit_job
from jobs.states import ErrorCode, JobStatus

ZERO = Decimal(0)
# Whom a graph sees as signed in, unless the example's config has a `user_id`.
EVAL_USER = "eval"


def _is_starved(job: Job, usual_budget: Decimal) -> bool:
    """Cut short by the run's limit, it says nothing of the graph, and is run again later."""
    return job.is_final and job.cost_budget_exceeded and job.max_cost_usd < usual_budget


class Player:
    """All that it has done is in the jobs' rows, so an interrupted run goes on from there."""

    def __init__(
        self,
        experiment: Experiment,
        result: Result,
        budget: RunBudget,
        keep_lease: Callable[[], None],
    ) -> None:
        self._experiment, self._result, self._budget = experiment, result, budget
        self._keep_lease = keep_lease
        self._setup = result.setup
        self._inputs = [
            *(turn["input"] for turn in result.setup.get(EARLIER_TURNS, ())),
            result.input,
        ]
        self._jobs: list[Job] = []
        self._version: AssistantVersion | None = None

    def play(self, is_stopping: Callable[[], bool]) -> list[Job]:
        """A job for each turn, up to the first that did not complete."""
        with released_connection():
            self._jobs = jobs = self._started_jobs()
            self._version = version_of(self._experiment)
            if jobs and _is_starved(jobs[-1], self._usual_budget()):  # Its worker stopped there.
                self._start_over()
        while not jobs or not jobs[-1].is_final or self._has_next_turn():
            self._take_turn()
            if is_stopping() or not jobs[-1].is_final:
                break
        return jobs

    @property
    def is_over(self) -> bool:
        return self._jobs[-1].is_final and not self._has_next_turn()

    def _has_next_turn(self) -> bool:
        return self._jobs[-1].status == JobStatus.COMPLETED and len(self._jobs) < len(self._inputs)

    def _started_jobs(self) -> list[Job]:
        job = self._result.job
        if job is None or job.thread is None:
            return [job] if job else []
        self._jobs = list(job.thread.jobs.order_by("created_at"))
        if job.thread.deleted_at and not self.is_over:  # It expired while the run stood still.
            self._start_over()
        return self._jobs

    def _take_turn(self) -> None:
        with released_connection():
            jobs, usual = self._jobs, self._usual_budget()
        held, spent = self._budget.hold(usual), ZERO
        try:
            if self._budget.has_run_out:
                raise OutOfMoney
            if not jobs or jobs[-1].is_final:
                jobs.append(self._submit(held))
            paid_before = jobs[-1].running_cost_usd
            self._result.job = jobs[-1] = job = self._run(jobs[-1])
            spent = job.running_cost_usd - paid_before
            is_starved = _is_starved(job, usual)
            self._budget.has_run_out |= is_starved
        finally:
            self._budget.settle(held=held, spent=spent)
        if is_starved:
            with released_connection():
                self._start_over()
            raise OutOfMoney

    def _usual_budget(self) -> Decimal:
        if self._version is None:
            return default_budget(self._experiment.graph)
        own = own_budget(self._version)
        return default_budget(self._version.graph) if own is None else own

    @transaction.atomic
    def _start_over(self) -> None:
        cost = sum(job.running_cost_usd for job in self._jobs)
        Result.objects.filter(pk=self._result.pk).update(job=None, cost_usd=F("cost_usd") + cost)
        self._keep_lease()
        self._result.cost_usd += cost
        self._jobs.clear()

    def _submit(self, budget: Decimal) -> Job:
        result, experiment = self._result, self._experiment
        chosen = job_settings(experiment, self._version, self._setup)
        recorded = self._setup.get(TOOL_RESULTS, {})
        chosen["options"] |= stand_ins_for(recorded, experiment.allowed_tools)
        configurable = chosen["config"].get("configurable", {})
        # AGENTOPS_MODEL is only a default, as it is for a real job.
        has_own_model = "model" in configurable and not is_chosen(experiment)
        thread_id = self._jobs[0].thread_id if self._jobs else uuid4()
        metadata = {"experiment": str(experiment.pk), "example": result.key}
        with released_connection(), transaction.atomic():
            job = submit_job(
                caller=SYSTEM,
                input=self._inputs[len(self._jobs)],
                thread_id=thread_id if self._needs_thread() else None,
                max_cost_usd=budget,
                purpose=Purpose.EVAL,
                interactive="answers" in self._setup,
                model="" if has_own_model else experiment.model,
                metadata=metadata | ({"origin": result.origin} if result.origin else {}),
                identity=str(configurable.get("user_id", EVAL_USER)),
                deliver=False,
                **chosen,
            )
            Result.objects.filter(pk=result.pk).update(job=job)
            self._keep_lease()
        return job

    def _needs_thread(self) -> bool:
        """A turn from a thread gets one too, as a graph may count on what comes with it."""
        return len(self._inputs) > 1 or self._result.origin.startswith("thread:")

    def _run(self, job: Job) -> Job:
        while True:
            job = run_here(job.pk)
            is_at_breakpoint = job.status == JobStatus.PAUSED and job.interactive
            if shutdown.requested or not (job.status == JobStatus.WAITING or is_at_breakpoint):
                return job
            with released_connection(), transaction.atomic():
                job = lock_job(job.pk)
                if job.status == JobStatus.PAUSED:
                    resume_job(job_id=job.pk, caller=SYSTEM)
                elif job.open_questions:
                    self._answer(job, job.open_questions[0])

    def _answer(self, job: Job, question: Question) -> None:
        given = self._setup["answers"]
        answers = given if isinstance(given, list) else [given] * MOST_DEFAULT_ANSWERS
        used = Question.objects.filter(job__in=self._jobs, closed_at__isnull=False).count()
        if used >= len(answers):
            # From here on it is like any other job that may not wait for a person.
            job.interactive = False
            job.save(update_fields=["interactive"])
            give_up_waiting(job, deliver=False)
            return
        allowed = self._experiment.allowed_tools
        try:
            answer_question(
                job_id=job.pk,
                question_id=question.pk,
                answer=harmless_answer(job, question, answers[used], allowed),
                caller=SYSTEM,
                deliver=False,
            )
        except InvalidInput as error:
            message = f"The example's answer {used + 1} was refused. {error.message}"
            fail(job, ErrorCode.ANSWER_TIMEOUT, message)
