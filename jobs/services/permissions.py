"""Who may see and do what. Members have their own jobs, and reviewers all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser, User
from django.db.models import Exists, OuterRef, Q, QuerySet

from jobs.errors import Forbidden
from jobs.lib.prepared import prepared
from jobs.models import Assistant, Cron, Job, Purpose, Thread, store_scope
from jobs.models.store_item import APP_ACCOUNT, SLACK_SPEAKER
from jobs.states import JobStatus

# Tells our tokens from an app's own, and lets people and secret scanners recognise a leaked one.
TOKEN_PREFIX = "aops_"

AnyUser = AbstractBaseUser | AnonymousUser

OF_APP_USERS = Q(owner=None) & ~Q(app_user="") & ~Q(app_user__startswith=SLACK_SPEAKER)


@dataclass(frozen=True)
class Caller:
    """Whom a service acts for: one of our users, one of the app's own, or else `SYSTEM`."""

    user: User | None = None
    # All that the manifest's `auth` said of them, with their `identity`.
    app_user_details: Mapping[str, Any] | None = None
    # Other app users' rows, which the gate has let this one reach.
    shared_rows: set[Thread | Assistant | Cron] = field(default_factory=set, compare=False)
    # The job whose graph sent the request, if one did.
    job_id: str = ""
    # The graph whose draft that job works on. The threads that it makes are private to that graph.
    drafts_for: str = ""

    @property
    def user_id(self) -> int | None:
        return self.user.pk if self.user else None

    @property
    def app_user(self) -> str:
        return str(self.app_user_details["identity"]) if self.app_user_details else ""

    @property
    def is_app(self) -> bool:
        """The app itself: no handler is asked about it, and it reaches all its users' rows."""
        return self.app_user == APP_ACCOUNT

    @property
    def details(self) -> dict[str, Any]:
        """As a graph gets to see them."""
        return dict(
            self.app_user_details or ({"identity": self.user.username} if self.user else {})
        )

    @property
    def name(self) -> str:
        return self.user.username if self.user else self.app_user

    @property
    def store_scope(self) -> str:
        return store_scope(self.user_id, self.app_user)

    @property
    def owns(self) -> Q:
        return _owned_by(self.user_id, self.app_user)

    @property
    def passes_privacy(self) -> Q:
        """Of threads. A private one repeats a draft, so only its graph's running jobs reach it."""
        if not self.job_id:
            return Q(private_to="")
        its_graph = Q(graph=OuterRef("private_to")) | Q(private_to=OuterRef("private_to"))
        running = Job.objects.filter(its_graph, pk=self.job_id, status=JobStatus.RUNNING)
        return Q(private_to="") | Q(Exists(running))


# A command, the scheduler or the product itself. No request acts as it.
SYSTEM = Caller()


def owner_of(job: Job) -> Caller:
    return app_user_in(job, job.app_user) if job.app_user else Caller(job.owner)


def app_user_in(job: Job, identity: str) -> Caller:
    details = job.options.get("user", {}) | {"identity": identity}
    # The gate let them start the job on its thread, which may be another's.
    return Caller(None, details, {Thread(pk=job.thread_id)} if job.thread_id else set())


def _owned_by(user_id: int | None, app_user: str) -> Q:
    return Q(owner=None, app_user=app_user) if user_id is None else Q(owner=user_id)


def is_admin(user: AnyUser | None) -> bool:
    return isinstance(user, User) and user.is_active and user.is_superuser


def is_reviewer(user: AnyUser | None) -> bool:
    """True of admins too."""
    # Asking is_staff first spares every member's request the permission queries.
    return is_admin(user) or (
        isinstance(user, User) and user.is_staff and user.has_perm("jobs.review_job")
    )


def check_user(caller: Caller) -> User:
    """Returns the caller's account, for what is stored under one."""
    if caller.user is None:
        raise Forbidden("Only a user of AgentOps may do that.")
    return caller.user


def check_reviewer(caller: Caller) -> User:
    """Returns the caller's account."""
    if not is_reviewer(caller.user):
        raise Forbidden("Only a reviewer may do that.")
    return check_user(caller)


def jobs_visible_to(user: AnyUser) -> QuerySet[Job]:
    """Nobody sees a private job of their own, since an app may run with a reviewer's token."""
    if not isinstance(user, User):
        return Job.objects.none()
    if is_reviewer(user):
        return Job.objects.filter(Q(private_to="") | ~Q(owner=user))
    return Job.objects.filter(owner=user, private_to="")


def check_control(caller: Caller, job: Job) -> None:
    """For all that changes a job."""
    is_owner = (job.owner_id, job.app_user) == (caller.user_id, caller.app_user)
    if not (caller == SYSTEM or is_owner or is_reviewer(caller.user)):
        raise Forbidden("Only the job's owner or a reviewer may do that.")


def threads_visible_to(caller: Caller) -> QuerySet[Thread]:
    threads = Thread.objects.all()
    if not is_reviewer(caller.user):
        return threads.filter(caller.owns)
    # An eval's thread is nobody's conversation.
    evals = Job.objects.filter(thread=OuterRef("pk"), purpose=Purpose.EVAL)
    return threads.filter(Q(owner__isnull=False) | ~Exists(evals))


def find_own_thread(caller: Caller, thread_id: UUID) -> Thread | None:
    """Without its values, and never a private one."""
    return next(iter(_own_threads(caller.user_id, caller.app_user, thread_id)), None)


@prepared
def _own_threads(user_id: int | None, app_user: str, thread_id: UUID) -> QuerySet[Thread]:
    own = Thread.objects.filter(_owned_by(user_id, app_user))
    return own.filter(pk=thread_id, deleted_at=None, private_to="").defer("values")


def check_owner(caller: Caller, row: Thread | Assistant | Cron) -> None:
    """A reviewer reads every thread, but speaks in none but their own."""
    if caller.app_user:
        is_allowed = row.app_user == caller.app_user or row in caller.shared_rows
    else:
        is_allowed = bool(caller.user or row.app_user)
    if row.owner_id != caller.user_id or not is_allowed:
        raise Forbidden(f"Only its owner may change this {row._meta.verbose_name}.")
