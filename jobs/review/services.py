"""Everything that changes a rating or a review. The API and the console both call these."""

from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from jobs.errors import Conflict, InvalidInput
from jobs.graphs.registry import spec_or_default
from jobs.lib.jsonable import to_jsonable
from jobs.lib.text import clean_text, clip_text
from jobs.messages import last_reply, with_last_reply
from jobs.models import ActionKind, Job, ReviewStatus
from jobs.review import signals
from jobs.review.agreement import with_outcomes
from jobs.review.intake import flag
from jobs.review.models import OPEN, SCORES, Reason, ReviewItem, Verdict, rubric_for
from jobs.review.tool_calls import Calls, calls_vouched_for, clean_calls, presumed_calls
from jobs.services.corrections import correct_thread
from jobs.services.history import record_action
from jobs.services.lifecycle import lock_job
from jobs.services.permissions import Caller, check_reviewer, is_admin
from jobs.services.replays import rerun_job


@transaction.atomic
def reserve(*, item_id: int, caller: Caller) -> ReviewItem:
    """Hold the item for this reviewer, or renew their hold."""
    user = check_reviewer(caller)
    return _hold(_lock_for(user, item_id), user)


@transaction.atomic
def reserve_next(*, caller: Caller, among: QuerySet[ReviewItem] | None = None) -> ReviewItem | None:
    """Hold the oldest open item that nobody else holds, and that this reviewer has not skipped."""
    user = check_reviewer(caller)
    item = (
        (ReviewItem.objects.all() if among is None else among)
        .filter(OPEN, Q(held_by=None) | Q(held_by=user) | Q(held_until__lte=timezone.now()))
        .exclude(skipped_by__contains=[user.pk])
        .select_for_update(skip_locked=True, of=["self"])
        .order_by("pk")
        .first()
    )
    return item and _hold(item, user)


@transaction.atomic
def skip(*, item_id: int, caller: Caller) -> ReviewItem:
    """Leave the item to others. This reviewer can still open it from the queue."""
    user = check_reviewer(caller)
    item = ReviewItem.objects.select_for_update().get(pk=item_id)
    if item.held_by == user:
        item.held_by = item.held_until = None
    item.skipped_by = sorted({*item.skipped_by, user.pk})
    item.save(update_fields=["held_by", "held_until", "skipped_by"])
    return item


@transaction.atomic
def decide(
    *,
    item_id: int,
    caller: Caller,
    verdict: str,
    scores: Mapping[str, int] | None = None,
    note: str = "",
    revision: int | None = None,
    output: Any = None,
    reply: str | None = None,
    tool_calls: Calls | None = None,
    expects_calls: bool = True,
    guidance: str = "",
    input: Any = None,
    max_cost_usd: Decimal | None = None,
) -> ReviewItem:
    """Close the item and act on its job. `revision` is the one that the reviewer has seen.

    An item that wants several reviews stays open until it has them all, and they agree.
    A corrected turn's example expects `tool_calls`, or else the presumed ones if `expects_calls`.
    """
    user = check_reviewer(caller)
    # The job before the item, as on the way in.
    job = lock_job(ReviewItem.objects.values_list("job", flat=True).get(pk=item_id))
    item = _lock_for(user, item_id)
    if revision is not None and revision != item.revision:
        raise Conflict("The item has gained a reason since you opened it.", field="revision")
    item.job, verdict = job, Verdict(verdict)
    _only_with(Verdict.CORRECTED, verdict, output=output, reply=reply, tool_calls=tool_calls)
    _only_with(
        Verdict.RERUN, verdict, guidance=guidance or None, input=input, max_cost_usd=max_cost_usd
    )
    if reply is not None:
        output = _with_reply(job, reply, output)
    scores, note = _clean_scores(job, scores or {}), clean_text(note)
    tool_calls = None if tool_calls is None else clean_calls(tool_calls)
    correction = (
        _clean_correction(job, output, tool_calls) if verdict == Verdict.CORRECTED else None
    )
    if tool_calls is None and expects_calls and correction is not None:
        tool_calls = presumed_calls(job, correction)
    if item.missing_reviews and not _has_reviewed(user, item):
        item.independent_reviews.create(
            reviewer=user,
            verdict=verdict,
            scores=scores,
            note="\n".join(filter(None, (note, clean_text(guidance)))),
            correction=correction,
            tool_calls=tool_calls,
        )
        if _stays_open(item, user):
            return ReviewItem.objects.get(pk=item_id)
    item.verdict, item.scores, item.note, item.correction = verdict, scores, note, correction
    if verdict == Verdict.CORRECTED:
        item.tool_calls = tool_calls
        correct_thread(job=job, caller=caller, output=item.correction)
        job.corrected_output = item.correction
        record_action(job, ActionKind.CORRECTED, caller)
    elif verdict == Verdict.RERUN:
        item.rerun_job = rerun_job(
            job=job, caller=caller, guidance=guidance, input=input, max_cost_usd=max_cost_usd
        )
    item.reviewer, item.decided_at = user, timezone.now()
    item.held_by = item.held_until = None
    item.save()

    # Approving an earlier correction does not make it the graph's own work.
    stays_corrected = verdict == Verdict.APPROVED and job.corrected_output is not None
    job.review_status = ReviewStatus.CORRECTED if stays_corrected else ReviewStatus(verdict)
    job.save(update_fields=["review_status", "corrected_output"])
    signals.review_decided.announce(ReviewItem, job=job, item=item)
    return item


def _lock_for(user: User, item_id: int) -> ReviewItem:
    item = ReviewItem.objects.select_for_update().get(pk=item_id)
    if not item.is_open:
        raise Conflict(f"{item.reviewer} has already decided this: {item.verdict}.")
    # An admin may settle it alone, or it would stay for ever in a team with too few reviewers.
    if item.missing_reviews and _has_reviewed(user, item) and not is_admin(user):
        raise Conflict("You have given your review. The item waits for other reviewers.")
    if item.holder not in (None, user):
        raise Conflict(f"{item.holder} is reviewing this, until {item.held_until:%H:%M} UTC.")
    return item


def _has_reviewed(user: User, item: ReviewItem) -> bool:
    return item.independent_reviews.filter(reviewer=user).exists()


def _stays_open(item: ReviewItem, user: User) -> bool:
    """After an independent review: hand the item on, unless that was the last and all agree."""
    given = dict(with_outcomes(item.independent_reviews.all()).values_list("reviewer", "outcome"))
    if item.missing_reviews:
        item.skipped_by = sorted({*item.skipped_by, user.pk})
    elif len(set(given.values())) > 1:
        item.skipped_by = [pk for pk in item.skipped_by if pk not in given]
    else:
        return False
    item.held_by = item.held_until = None
    item.save(update_fields=["held_by", "held_until", "skipped_by"])
    if not item.missing_reviews:
        detail = "The reviewers' verdicts or corrections differ. The next verdict settles it."
        flag(item.job, {Reason.DISAGREEMENT: detail}, None)
    return True


def _hold(item: ReviewItem, user: User) -> ReviewItem:
    item.held_by = user
    item.held_until = timezone.now() + timedelta(seconds=settings.AGENTOPS_REVIEW_HOLD_SECONDS)
    item.save(update_fields=["held_by", "held_until"])
    return item


def _only_with(wanted: Verdict, verdict: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and verdict != wanted:
            raise InvalidInput(f"Only the verdict {wanted} takes {name}.", field=name)


def _with_reply(job: Job, reply: str, output: Any) -> Any:
    if output is not None:
        raise InvalidInput("Give the reply or the whole output, not both.", field="reply")
    if not last_reply(job.served_output):
        raise InvalidInput("The job has no reply. Give the whole output.", field="reply")
    return with_last_reply(job.served_output, reply)


def _clean_correction(job: Job, output: Any, calls: Calls | None) -> Any:
    if calls is not None and not last_reply(job.served_output):
        raise InvalidInput("Only a conversation's turn takes tool calls.", field="tool_calls")
    if output is None and calls is not None:
        output = job.served_output
    if output is None:
        raise InvalidInput("Give the corrected output.", field="output")
    corrected = spec_or_default(job.graph).clean_correction(job, to_jsonable(output))
    if corrected == job.served_output and calls in (None, calls_vouched_for(job)):
        raise InvalidInput(
            "Nothing was changed. If the result is right, approve it.", field="output"
        )
    return corrected


def _clean_scores(job: Job, scores: Mapping[str, int]) -> dict[str, int]:
    keys = [criterion.key for criterion in rubric_for(job)] if scores else []
    for key, score in scores.items():
        if key not in keys:
            known = ", ".join(keys) or "nothing"
            raise InvalidInput(
                f"The rubric has no {clip_text(key, 50)!r}. It has: {known}.", field="scores"
            )
        if score not in SCORES:
            raise InvalidInput("A score is from 1 to 5.", field=f"scores.{key}")
    return dict(scores)
