"""Runs on a schedule."""

import logging
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from jobs.errors import DomainError, InvalidInput, LimitReached, NotFound
from jobs.lib.db import OUTAGES
from jobs.lib.json_input import merged_metadata
from jobs.lib.prepared import prepared
from jobs.lib.sweeping import sweep
from jobs.models import Assistant, Cron, Thread
from jobs.services.app_auth.gate import Gate
from jobs.services.app_auth.handlers import AppRefusal
from jobs.services.app_auth.requests import allow_own_thread, allow_run, without_forged_headers
from jobs.services.permissions import Caller, check_owner
from jobs.services.runs import IMPOSED, SET_BY_AUTH, WITHHELD, draft_run, start_run
from jobs.services.turns import lock_thread

logger = logging.getLogger(__name__)

BATCH_SIZE = 500
MOST_FOR_AN_APP_USER = 100


def create_cron(
    *, caller: Caller, assistant: Assistant, thread: Thread | None, **fields: Any
) -> Cron:
    of_app_user = Cron.objects.filter(owner=None, app_user=caller.app_user)
    if caller.app_user and not caller.is_app and of_app_user.count() >= MOST_FOR_AN_APP_USER:
        raise LimitReached(f"One user can have {MOST_FOR_AN_APP_USER} crons. Delete one first.")
    cron = Cron(
        owner=caller.user,
        app_user=caller.app_user,
        app_user_details=caller.app_user_details,
        assistant=assistant,
        thread=thread,
        **fields,
    )
    return _save(caller, cron)


@transaction.atomic
def update_cron(*, caller: Caller, cron_id: UUID, **changes: Any) -> Cron:
    """Metadata is merged, and each other field that is given is replaced."""
    cron = Cron.objects.select_for_update().get(pk=cron_id)
    check_owner(caller, cron)
    metadata = merged_metadata(cron.metadata, changes.pop("metadata", {}))
    words = _words_of(cron)
    vars(cron).update(changes, metadata=metadata)
    if _words_of(cron) == words:  # So a draft, which may send none to a thread, can stop its cron.
        caller = replace(caller, drafts_for="")
    if caller.app_user and not caller.is_app:  # It was allowed for who they are now.
        authors = {*cron.earlier_app_users, cron.app_user}
        cron.earlier_app_users = sorted(authors - {caller.app_user})
        cron.app_user, cron.app_user_details = caller.app_user, caller.app_user_details
    return _save(caller, cron)


def _words_of(cron: Cron) -> tuple[Any, Any]:
    return cron.payload.get("input"), cron.payload.get("command")


def asked_for(cron: Cron) -> dict[str, Any]:
    """What its maker asked for, without what an `auth` handler granted them."""
    return {name: value for name, value in cron.payload.items() if name not in SET_BY_AUTH}


def delete_cron(*, caller: Caller, cron: Cron) -> None:
    check_owner(caller, cron)
    cron.delete()


def fire_due_crons() -> None:
    """The run is stored with the cron's next time, under its lock, so it is started once.

    However many times were missed, one run makes up for them.
    """
    now = timezone.now()
    threads = dict(_due_with_threads(now))

    def fire_if_due(cron_id: UUID) -> None:
        with suppress(NotFound):
            if thread_id := threads[cron_id]:
                lock_thread(thread_id)  # First, as whoever deletes the thread takes them so.
            if cron := _due(now).select_for_update(skip_locked=True).filter(pk=cron_id).first():
                cron.next_run_at = _next_time(cron)
                cron.save(update_fields=["next_run_at"])
                _fire(cron)

    sweep(threads, fire_if_due, noun="cron")


def _due(now: datetime) -> QuerySet[Cron]:
    return Cron.objects.filter(enabled=True, next_run_at__lte=now)


@prepared
def _due_with_threads(now: datetime) -> QuerySet[Cron, tuple[UUID, UUID | None]]:
    return _due(now).order_by("next_run_at").values_list("pk", "thread")[:BATCH_SIZE]


def _fire(cron: Cron) -> None:
    if cron.owner and not cron.owner.is_active:
        return
    caller = Caller(cron.owner, cron.app_user_details)
    try:
        with transaction.atomic():
            request = _request(cron) | _allowed_again(caller, cron)
            own = None if cron.thread else allow_own_thread(Gate(caller), cron.metadata)
            start_run(
                caller=caller,
                assistant=cron.assistant,
                thread=cron.thread,
                request=request,
                own_thread=own,
            )
    except OUTAGES:
        raise
    except Exception as error:
        is_refusal = isinstance(error, DomainError | AppRefusal)
        logger.warning("Cron %s skips a run: %s", cron.pk, error, exc_info=not is_refusal)


def _allowed_again(caller: Caller, cron: Cron) -> dict[str, Any]:
    """A cron is checked when it is saved, but its assistant can change, and sharing can end.

    Returns what the `create_run` handler now imposes on the config.
    """
    assistant, thread = cron.assistant, cron.thread
    makers = {assistant.app_user, thread.app_user if thread else ""}
    has_changed = assistant.app_user and assistant.updated_at > cron.updated_at
    if not (has_changed or makers - {"", caller.app_user}):
        return {}
    gate, request = Gate(caller), without_forged_headers(caller, assistant, _request(cron))
    run = allow_run(gate, gate.assistant_to_run(str(assistant.pk)), cron.thread_id, request)
    if thread and not gate.find(Thread, thread.pk, run.threads):
        raise NotFound(f"There is no thread {thread.pk}.")
    return {name: run.request[name] for name in (IMPOSED, WITHHELD) if name in run.request}


def _request(cron: Cron) -> dict[str, Any]:
    own = {"on_completion": cron.payload.get("on_run_completed"), "cron_id": str(cron.pk)}
    own["stream_mode"] = cron.payload.get("stream_mode") or ["values"]
    return {**cron.payload, **own, "metadata": cron.metadata}


def _save(caller: Caller, cron: Cron) -> Cron:
    # What could never run is refused now, and not skipped each time in silence.
    draft_run(caller=caller, assistant=cron.assistant, thread=cron.thread, request=_request(cron))
    cron.next_run_at, cron.updated_at = _next_time(cron), timezone.now()
    cron.save()
    return cron


def _next_time(cron: Cron) -> datetime | None:
    try:
        zone = ZoneInfo(cron.timezone or "UTC")
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InvalidInput(f"There is no time zone {cron.timezone!r}.", field="timezone") from None
    try:
        upcoming = next(CronSim(cron.schedule, timezone.now().astimezone(zone)), None)
    except CronSimError as error:
        raise InvalidInput(
            f"The schedule is no cron expression: {error}.", field="schedule"
        ) from None
    if upcoming is None or (cron.end_time and upcoming > cron.end_time):
        return None
    return upcoming.astimezone(UTC)
