import secrets
from dataclasses import dataclass
from itertools import count

from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.contrib.auth.models import User
from django.db import transaction

from agentops_site.access.roles import Role, ensure_user
from agentops_site.access.tokens import issue_token


@dataclass(frozen=True)
class Credentials:
    username: str
    password: str
    token: str


@transaction.atomic
def create_first_admin() -> Credentials | None:
    """Make an admin account, unless one already has a password."""
    admins = User.objects.filter(is_superuser=True)
    if admins.exclude(password__startswith=UNUSABLE_PASSWORD_PREFIX).exists():
        return None
    # Promoting a member who happens to be called admin would promote their tokens too.
    others = User.objects.exclude(is_superuser=True, is_active=True)
    names = ("admin" if number == 1 else f"admin{number}" for number in count(1))
    username = next(name for name in names if not others.filter(username=name).exists())

    user = ensure_user(username=username, role=Role.ADMIN)
    password = secrets.token_urlsafe(15)
    user.set_password(password)
    user.save(update_fields=["password"])
    _, token = issue_token(user=user, name="First start")
    return Credentials(username=username, password=password, token=token)
