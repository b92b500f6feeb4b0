"""Who may have a repository's code and issues read for them."""

from typing import Any

from django.contrib.auth.models import User
from django.db.models import Q, QuerySet

from jobs.errors import Forbidden
from jobs.services.permissions import is_admin
from jobs.triage.code.models import Repository
from jobs.triage.github.addresses import parse_issue_url
from jobs.triage.github.names import repositories_named


def repositories_open_to(user: User | None) -> QuerySet[Repository]:
    if user is None:
        return Repository.objects.filter(is_limited=False)
    if is_admin(user):
        return Repository.objects.all()
    return Repository.objects.filter(Q(is_limited=False) | Q(pk__in=user.repositories.all()))


def check_access(user: User, given: dict[str, Any]) -> None:
    """Runs before the input is cleaned. A refusal repeats only what the input itself says."""
    if not isinstance(given, dict):
        return
    closed = Repository.objects.exclude(pk__in=repositories_open_to(user))
    closed_names = list(closed.values_list("name", flat=True))
    if (name := given.get("repository")) is not None:
        if name in closed_names:
            raise _refusal(user, name, field="input.repository")
    elif closed_names and given.get("issue_url") is not None:
        full_name = parse_issue_url(given["issue_url"]).full_name
        # Any of several matches counts, as the error for an ambiguous address lists them all.
        if any(row.repository.name in closed_names for row in repositories_named(full_name)):
            raise _refusal(user, full_name, field="input.issue_url")


def _refusal(user: User, name: str, *, field: str) -> Forbidden:
    message = f'{user.username} may not use the repository "{name}". An admin can allow it.'
    return Forbidden(message, field=field)
