"""Start one job for each issue that is opened, within its repository's daily limit."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any

from django.db import transaction
from django.db.models import Sum
from django.db.models.functions import Greatest
from django.utils import timezone

from jobs.errors import DomainError, InvalidInput, LimitReached
from jobs.models import Job
from jobs.services.limits import default_budget
from jobs.services.permissions import SYSTEM
from jobs.services.submission import DEFAULT_GRAPH, submit_job
from jobs.states import ACTIVE_STATUSES
from jobs.triage.github.addresses import IssueAddress
from jobs.triage.github.issues import (
    fetch_input,
    issue_row,
    own_labels,
    triage_input,
    without_labels,
)
from jobs.triage.github.models import GitHubRepository, Intake, Issue, text_digest
from jobs.triage.issues.services import forget_issue, store_issue

logger = logging.getLogger(__name__)

WAITING = (Intake.WAITING, Intake.INDEXING)
NOT_STARTED = (*WAITING, Intake.SKIPPED)
GONE_ACTIONS = ("deleted", "transferred")
STARTS_IN_A_SWEEP = 200
TAG = "github"


@transaction.atomic
def receive_issue(
    *, repository: GitHubRepository, address: IssueAddress, opened: Mapping[str, Any]
) -> Issue:
    """The issue itself is the key: two hooks on one repository send different delivery ids."""
    repository = _lock(repository.pk)
    issue = issue_row(repository, address)
    if issue.intake != Intake.STARTED:
        issue.waiting_input = triage_input(repository, address, opened)
        issue.text_digest, issue.received_at = text_digest(issue.waiting_input), timezone.now()
        issue.save(update_fields=["waiting_input", "text_digest", "received_at"])
        _start_if_affordable(repository, issue)
    return issue


def start_waiting_issues() -> None:
    """Most jobs spend less than their budget, which leaves room for the issues behind them.

    The wait ends with the day, so that a flood cannot use up the following days as well.
    """
    waiting = Issue.objects.filter(intake__in=WAITING)
    waiting.filter(received_at__lt=_midnight()).update(intake=Intake.SKIPPED, waiting_input=None)
    for repository_id in set(waiting.values_list("repository", flat=True).distinct()):
        try:
            for _ in range(STARTS_IN_A_SWEEP):
                if not _start_next(repository_id):
                    break
        except DomainError as error:
            logger.warning("Could not start a waiting GitHub issue: %s", error.message)


def triage_now(*, issue: Issue) -> Job:
    """For an admin: read the issue afresh and start a job, whatever has been spent today."""
    input = fetch_input(repository=issue.repository, address=issue.address)
    with transaction.atomic():
        _lock(issue.repository_id)
        issue.refresh_from_db()
        if issue.intake == Intake.STARTED:
            return _submit(input)
        return _start(issue, input)


def follow_change(
    *, repository: GitHubRepository, address: IssueAddress, action: str, sent: Mapping[str, Any]
) -> None:
    """Keep the repository's earlier issues current, and triage none that has gone."""
    if action in (*GONE_ACTIONS, "closed"):
        _stop_waiting(repository, address)
    if action in GONE_ACTIONS:
        forget_issue(repository=repository.repository, number=address.number)
        return
    own = own_labels(repository, address.full_name, number=address.number).get(address.number, [])
    with suppress(InvalidInput):  # one without a title teaches nothing
        store_issue(repository=repository.repository, issue=without_labels(sent, own))


def committed_today(*, repository: GitHubRepository) -> Decimal:
    """What today's jobs cost, and what unfinished ones may yet cost."""
    # In this order, a job that ends between the two queries is counted twice and not missed.
    unfinished = repository.issues.filter(first_job__status__in=ACTIVE_STATUSES).aggregate(
        usd=Sum(Greatest("first_job__max_cost_usd", "first_job__running_cost_usd"), default=0)
    )
    finished = repository.issues.filter(first_job__finished_at__gte=_midnight()).aggregate(
        usd=Sum("first_job__running_cost_usd", default=0)
    )
    return Decimal(unfinished["usd"] + finished["usd"])


@transaction.atomic
def _start_next(repository_id: int) -> bool:
    repository = _lock(repository_id)
    issue = repository.issues.filter(intake__in=WAITING).order_by("pk").first()
    return issue is not None and _start_if_affordable(repository, issue)


def _start_if_affordable(repository: GitHubRepository, issue: Issue) -> bool:
    limit = repository.daily_limit_usd
    budget = min(default_budget(DEFAULT_GRAPH), limit)
    if not repository.repository.index_version:
        issue.intake = Intake.INDEXING
    else:
        issue.intake = Intake.WAITING
        if limit and committed_today(repository=repository) + budget <= limit:
            # GitHub does not send an issue again, so it also waits for a spending cap.
            with suppress(LimitReached):
                _start(issue, issue.waiting_input, budget)
                return True
    issue.save(update_fields=["intake"])
    return False


def _stop_waiting(repository: GitHubRepository, address: IssueAddress) -> None:
    repository.issues.filter(
        full_name=address.full_name.lower(), number=address.number, intake__in=WAITING
    ).update(intake=Intake.SKIPPED, waiting_input=None)


def _start(issue: Issue, input: Any, budget: Decimal | None = None) -> Job:
    issue.first_job = job = _submit(input, budget)
    issue.intake, issue.waiting_input = Intake.STARTED, None
    issue.save(update_fields=["first_job", "intake", "waiting_input"])
    return job


def _submit(input: Any, budget: Decimal | None = None) -> Job:
    # Nobody is there to answer a question. A thin issue gets a doubtful report, and a reviewer.
    return submit_job(
        caller=SYSTEM, input=input, max_cost_usd=budget, tags=[TAG], interactive=False
    )


def _lock(repository_id: int) -> GitHubRepository:
    """One delivery at a time weighs the limit."""
    rows = GitHubRepository.objects.select_related("repository")
    return rows.select_for_update(of=["self"], no_key=True).get(pk=repository_id)


def _midnight() -> datetime:
    return timezone.now().replace(hour=0, minute=0, second=0, microsecond=0)
