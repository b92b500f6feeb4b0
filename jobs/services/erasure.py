"""Forgets one of an app's users. What they spent stays in the ledger, under no name."""

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from uuid import UUID

from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet

from jobs import signals
from jobs.costs.cap_refusals import forget_subjects
from jobs.costs.models import CapScope
from jobs.costs.subjects import Kind, Subject
from jobs.errors import Conflict, Forbidden, InvalidInput, NotFound
from jobs.models import Action, Assistant, AssistantVersion, Cron, Guest, Job, StoreItem, Thread
from jobs.models.store_item import APP_ACCOUNT, APP_SCOPE, cache_scope, store_scope
from jobs.services.assistants import cancel_runs_of
from jobs.services.control import abort_job
from jobs.services.guest_erasure import erase_guest, jobs_after, undo_version
from jobs.services.imported import traces_naming
from jobs.services.permissions import SYSTEM, Caller, is_admin
from jobs.services.retention import erase_jobs, erase_thread
from jobs.services.store_items import items_naming, items_of
from jobs.states import ACTIVE_STATUSES
from jobs.storage.namespaces import split

# The user may still be signed in, and make more while the rest is erased.
MOST_PASSES = 3
ERASED = "(erased)"
# By these keys of its metadata, the manifest's app says for whom it has made a thread or a run.
USER_KEYS = ("owner", "user_id")
# An e-mail address or a UUID, which no app takes for the name of a namespace of its own.
_PERSONAL = re.compile(r".@.|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)


@dataclass(frozen=True)
class SharedRow:
    """A thread, job, assistant, cron or namespace whose erasure may be a loss to somebody else."""

    kind: str
    id: UUID | str
    is_cut_back: bool = False
    others_turns: int = 0
    others_crons: int = 0


@dataclass(frozen=True)
class Belongings:
    threads: int
    jobs: int
    assistants: int
    crons: int
    store_items: int
    # To other people's threads and assistants.
    changes: int
    shared: list[SharedRow]

    @property
    def is_empty(self) -> bool:
        return not any(vars(self).values())


class _Rows:
    """What erasing them reaches, but for the shared rows that are `spared`."""

    def __init__(self, identity: str, spared: Collection[UUID | str] = ()) -> None:
        self.identity, own = identity, Q(app_user=identity)
        kept = [each for each in spared if isinstance(each, UUID)]
        self._is_own_thread = own | _made_for(identity, "metadata")
        # A deleted thread has lost its metadata, and a stateless run's never had any.
        is_alone = Q(left_thread=True) | Q(options__has_key="is_stateless")
        of_app = _made_for(identity, "metadata") | _made_for(identity, "thread_metadata")
        self.jobs = Job.objects.filter(own | (is_alone & of_app)).exclude(pk__in=kept)
        # These are not their own, as a sender can name anybody. But they may tell of the user.
        self.traces = traces_naming(identity)
        self.guests = Guest.objects.filter(own).exclude(thread__in=kept)
        self.versions = AssistantVersion.objects.filter(guest=identity)
        copies = self.guests.filter(is_source=True, left_at=None).values_list("thread", flat=True)
        self.threads = Thread.objects.filter(self._is_own_thread | Q(pk__in=list(copies)))
        self.threads = self.threads.exclude(pk__in=kept)
        self.assistants = Assistant.objects.filter(own).exclude(pk__in=kept)
        self.crons = Cron.objects.filter(own | Q(earlier_app_users__contains=[identity]))
        self.crons = self.crons.exclude(pk__in=kept)
        named = items_naming(identity)
        # A user may have chosen the name of one of the app's own namespaces, such as "settings".
        doubtful = named.none() if _PERSONAL.search(identity) else named.filter(scope=APP_SCOPE)
        of_apps = doubtful.values_list("namespace", flat=True).distinct()
        shown = {each: "/".join(split(each)) for each in of_apps}
        self._namespaces = sorted(set(shown.values()).difference(spared))
        left = [each for each, name in shown.items() if name in spared]
        self.items: list[QuerySet[StoreItem]] = [
            items_of(identity),
            named.exclude(scope=APP_SCOPE, namespace__in=left),
        ]

    def count(self) -> Belongings:
        by_app = Job.objects.filter(thread__in=self.threads, app_user=APP_ACCOUNT)
        return Belongings(
            threads=self.threads.count(),
            jobs=self.jobs.values("pk").union(by_app.values("pk")).count() + self.traces.count(),
            assistants=self.assistants.count(),
            crons=self.crons.count(),
            store_items=sum(each.count() for each in self.items),
            changes=self.guests.count() + self.versions.count(),
            shared=self._shared(),
        )

    def _shared(self) -> list[SharedRow]:
        own = Q(app_user=self.identity)
        crons = Cron.objects.exclude(own, earlier_app_users=[])
        on_thread = Counter(crons.filter(thread__in=self.threads).values_list("thread", flat=True))
        for_another = _made_for_another(self.identity, "metadata")
        jobs = Job.objects.filter(thread__in=self.threads)
        jobs = jobs.filter(~Q(app_user__in=(self.identity, APP_ACCOUNT)) | for_another)
        turns = Counter(jobs.values_list("thread", flat=True))
        # An edit, a copied turn and a pruned one have no job to count.
        speakers = Guest.objects.filter(~own, thread=OuterRef("pk"), spoke_at__isnull=False)
        visited = self.threads.filter(~self._is_own_thread | Q(Exists(speakers)) | for_another)
        deleted = {*turns, *on_thread, *visited.values_list("pk", flat=True)}
        cut: Counter[UUID] = Counter()
        heard = self.guests.exclude(spoke_at=None, is_source=False)
        for guest in heard.exclude(thread__in=self.threads):
            cut[guest.thread_id] += jobs_after(guest).exclude(own).count()
        of_assistant = Counter(
            crons.filter(assistant__in=self.assistants).values_list("assistant", flat=True)
        )
        co_written = self.crons.exclude(earlier_app_users=[]).values_list("pk", flat=True)
        for_two = self.jobs.filter(
            for_another | _made_for_another(self.identity, "thread_metadata")
        )
        return [
            *(SharedRow("thread", pk, True, count) for pk, count in cut.items()),
            *(SharedRow("thread", pk, False, turns[pk], on_thread[pk]) for pk in sorted(deleted)),
            *(SharedRow("job", pk, others_turns=1) for pk in for_two.values_list("pk", flat=True)),
            *(SharedRow("assistant", pk, others_crons=n) for pk, n in of_assistant.items()),
            *(SharedRow("cron", pk, others_crons=1) for pk in co_written),
            *(SharedRow("namespace", each) for each in self._namespaces),
        ]


def _made_for(identity: str, field: str) -> Q:
    named = [Q(**{f"{field}__contains": {key: identity}}) for key in USER_KEYS]
    return Q(Q(*named, _connector=Q.OR), app_user=APP_ACCOUNT)


def _made_for_another(identity: str, field: str) -> Q:
    named = [
        Q(**{f"{field}__has_key": key})
        & ~Q(**{f"{field}__contains": {key: identity}})
        & ~Q(**{f"{field}__contains": {key: None}})
        for key in USER_KEYS
    ]
    return Q(Q(*named, _connector=Q.OR), app_user=APP_ACCOUNT)


def belongings_of(*, identity: str, caller: Caller) -> Belongings:
    if caller != SYSTEM and not is_admin(caller.user):
        raise Forbidden("Only an admin may erase an app user.")
    if not identity:  # It would match the rows of everybody who is no app user.
        raise InvalidInput("Name the app user.", field="identity")
    return _Rows(identity).count()


def erase_app_user(*, identity: str, caller: Caller, shared: str | None = None) -> Belongings:
    """Returns what went. Each thread has its own transaction, so it is safe to repeat.

    Where others would lose data too, `shared` must say whether to "erase" or to "keep" that.
    """
    had = left = belongings_of(identity=identity, caller=caller)
    kept = {row.id for row in had.shared if shared == "keep"}
    if kept:
        had = replace(_Rows(identity, kept).count(), shared=had.shared)
    for _ in range(MOST_PASSES):
        if shared == "keep":
            kept |= {row.id for row in left.shared}
        elif left.shared and shared != "erase":
            raise Conflict(_what_else_would_go(left.shared), field="shared")
        _erase_rows(_Rows(identity, kept), caller)
        if (left := _Rows(identity, kept).count()).is_empty:
            _erase_name(identity)
            return had
    raise Conflict("The user keeps starting runs. Sign them out of your app, and erase them again.")


def _what_else_would_go(rows: list[SharedRow]) -> str:
    kinds = ", ".join(f"{kind}s: {n}" for kind, n in Counter(row.kind for row in rows).items())
    return (
        f"Other people's data, or your app's, would go with what this user shares ({kinds}), "
        f"including {sum(row.others_turns for row in rows)} of their turns. A dry run lists it. "
        "Say whether to erase or to keep what is shared."
    )


def _erase_rows(rows: _Rows, caller: Caller) -> None:
    own = Q(app_user=rows.identity)
    rows.crons.delete()
    # One that is kept must not go on firing as them.
    Cron.objects.filter(own).update(enabled=False, app_user_details={"identity": rows.identity})
    spoken_in = rows.guests.filter(spoke_at__isnull=False, left_at=None).values_list("thread")
    changed = [pk for (pk,) in (*rows.threads.values_list("pk"), *spoken_in)]
    unfinished = Job.objects.filter(
        Q(pk__in=rows.jobs) | Q(thread__in=changed) | Q(thread__parent__in=changed),
        status__in=ACTIVE_STATUSES,
    )
    # Newest first, or each would get its thread's turn before it is cancelled.
    for job_id in unfinished.order_by("-created_at").values_list("pk", flat=True):
        with suppress(Job.DoesNotExist):
            abort_job(job_id=job_id, caller=caller, reason="thread_deleted")
    for thread_id in rows.threads.values_list("pk", flat=True):
        with suppress(Conflict, NotFound):  # A side thread has gone with its parent.
            erase_thread(thread_id)
    for guest_id, thread_id in rows.guests.values_list("pk", "thread"):
        with suppress(Conflict, NotFound, Guest.DoesNotExist):
            erase_guest(guest_id, thread_id)
    for jobs in (rows.jobs, rows.traces):
        for job_id in jobs.values_list("pk", flat=True):
            with suppress(Conflict):
                erase_jobs(Job.objects.filter(pk=job_id))
    for version in rows.versions.order_by("-version"):
        undo_version(version)
    assistant_ids = list(rows.assistants.values_list("pk", flat=True))
    rows.assistants.filter(pk__in=assistant_ids).delete()
    for assistant_id in assistant_ids:
        cancel_runs_of(assistant_id, caller)
    for items in rows.items:
        items.delete()


@transaction.atomic
def _erase_name(identity: str) -> None:
    StoreItem.objects.filter(scope=cache_scope(store_scope(None, identity))).delete()
    Action.objects.filter(actor=identity, job__owner=None).update(actor=ERASED)
    forget_subjects([Subject(Kind(CapScope.APP_USER, ""), identity)])
    signals.app_user_erasing.send(Caller, identity=identity)
