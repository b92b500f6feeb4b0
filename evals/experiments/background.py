"""Experiments that workers run. The row says what is owed, so a lost queue entry is sent again."""

import logging
import time
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from functools import partial
from uuid import UUID, uuid4

from django.db.models import Q, QuerySet, Sum
from django.utils import timezone

from evals.experiments import baselines
from evals.experiments.planning import check_runnable
from evals.experiments.report import report_of
from evals.experiments.running import Run
from evals.models import Experiment
from evals.scorers.judge import judging_cost
from jobs.errors import Conflict, DomainError, Forbidden, InvalidInput
from jobs.lib.db import OUTAGES, released_connection
from jobs.lib.money import format_usd
from jobs.models import Job, Lane
from jobs.privacy.errors import describe_error
from jobs.services.permissions import Caller
from jobs.storage.queue import enqueue_task

logger = logging.getLogger(__name__)

# Each takes a worker's slot, and gives it up after a while to whatever else is queued.
MOST_AT_ONCE = 2
SLICE_SECONDS = 30
ABANDONED_AFTER = timedelta(seconds=15)


def check_may_run(caller: Caller) -> None:
    if not (caller.user and caller.user.has_perm("evals.add_experiment")):
        raise Forbidden("Only an admin may run an experiment.")


def start_experiment(*, caller: Caller, experiment: Experiment, max_cost_usd: Decimal) -> None:
    """Also goes on with a stopped one. The limit is for all of it, so a repeat adds nothing."""
    check_may_run(caller)
    if max_cost_usd <= (spent := spent_on(experiment)):
        raise InvalidInput(f"Allow more than the {format_usd(spent)} spent.", field="max_cost_usd")
    stopped = Experiment.objects.filter(pk=experiment.pk, is_wanted=False, finished_at=None)
    if not stopped.update(is_wanted=True, max_cost_usd=max_cost_usd, stopped_because=""):
        raise Conflict("The experiment is running already, or has finished.")
    deliver_experiments()


def stop_experiment(*, caller: Caller, experiment: Experiment) -> None:
    """The turns under way end, and no more begin."""
    check_may_run(caller)
    _stop(experiment.pk, f"{caller.name} stopped it.")


def spent_on(experiment: Experiment) -> Decimal:
    """With the turns of the examples that are not scored yet."""
    scored = experiment.results.aggregate(usd=Sum("cost_usd") + Sum("judge_cost_usd"))["usd"]
    jobs = list(_jobs_in_play(experiment))
    return Decimal(scored or 0) + sum(job.running_cost_usd for job in jobs) + judging_cost(jobs)


def deliver_experiments() -> None:
    for task in owed_experiments():
        enqueue_task(task.func, *task.args, lane=Lane.EVALS)


def owed_experiments() -> list[partial[None]]:
    due = _unattended().filter(pk__in=_next_in_line())
    return [partial(advance_experiment, str(pk)) for pk in due.values_list("pk", flat=True)]


class _TakenOver(Exception):
    """This worker was silent for too long, and what it knows of the spending is out of date."""


def advance_experiment(experiment_id: str) -> None:
    lease, ends_at = uuid4(), time.monotonic() + SLICE_SECONDS
    leased = Experiment.objects.filter(pk=experiment_id, lease=lease)

    def goes_on() -> bool:
        with released_connection():
            leased.update(heard_at=timezone.now())
            return time.monotonic() < ends_at and leased.filter(is_wanted=True).exists()

    def keep_lease() -> None:
        if not leased.update(heard_at=timezone.now()):
            raise _TakenOver

    if not _unattended().filter(pk=experiment_id).update(lease=lease, heard_at=timezone.now()):
        return
    try:
        _advance(leased.get(), goes_on, keep_lease)
    except _TakenOver:
        return
    except OUTAGES:
        raise
    except Exception as error:
        if not isinstance(error, DomainError) and leased.exists():
            logger.exception("Experiment %s could not go on.", experiment_id)
        cause = error.message if isinstance(error, DomainError) else describe_error(error, 500)
        _stop(experiment_id, cause)
    leased.update(lease=None, heard_at=None)
    deliver_experiments()


def _advance(
    experiment: Experiment, goes_on: Callable[[], bool], keep_lease: Callable[[], None]
) -> None:
    check_runnable(experiment)
    assert experiment.max_cost_usd is not None
    # A job from before a restart may yet spend all of its budget, on any worker.
    unfinished = _jobs_in_play(experiment).filter(finished_at=None)
    promised = sum(max(job.max_cost_usd - job.running_cost_usd, Decimal(0)) for job in unfinished)
    left = experiment.max_cost_usd - spent_on(experiment) - promised
    run = Run(experiment, max_cost_usd=left, keep_lease=keep_lease)
    run.finish(goes_on=goes_on)
    if experiment.finished_at:
        _stop(experiment.pk, "")
        if experiment.sample_size and not experiment.context_changes:
            baselines.assess(experiment=experiment, report=report_of(experiment))
    elif run.is_out_of_money and not promised:
        _stop(experiment.pk, f"It reached its limit of {format_usd(experiment.max_cost_usd)}.")


def _stop(experiment_id: UUID | str, because: str) -> None:
    wanted = Experiment.objects.filter(pk=experiment_id, is_wanted=True)
    wanted.update(is_wanted=False, stopped_because=because)


def _next_in_line() -> QuerySet[Experiment]:
    return Experiment.objects.filter(is_wanted=True).order_by("created_at")[:MOST_AT_ONCE]


def _unattended() -> QuerySet[Experiment]:
    is_silent = Q(heard_at=None) | Q(heard_at__lt=timezone.now() - ABANDONED_AFTER)
    return Experiment.objects.filter(is_silent, is_wanted=True)


def _jobs_in_play(experiment: Experiment) -> QuerySet[Job]:
    playing = experiment.results.filter(is_done=False).exclude(job=None)
    latest = dict(playing.values_list("job", "job__thread"))
    jobs = Job.objects.filter(Q(pk__in=latest) | Q(thread__in=set(latest.values()) - {None}))
    return jobs.only("max_cost_usd", "running_cost_usd")
