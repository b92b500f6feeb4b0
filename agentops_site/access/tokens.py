import hashlib
import secrets
from datetime import datetime

from django.contrib.auth.models import User
from django.db.models import QuerySet
from django.utils import timezone

from .models import ApiToken

PREFIX = "aops_"  # Lets people and secret scanners recognise a leaked token.
SHOWN_CHARACTERS = 11


def digest_of(secret: str) -> str:
    # 256 random bits cannot be guessed, so a slow password hash would only slow each request.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def issue_token(
    *, user: User, name: str = "", expires_at: datetime | None = None
) -> tuple[ApiToken, str]:
    """Return the new row, and the secret that is never to be had again."""
    secret = PREFIX + secrets.token_hex(32)
    token = ApiToken.objects.create(
        user=user,
        name=name,
        expires_at=expires_at,
        prefix=secret[:SHOWN_CHARACTERS],
        digest=digest_of(secret),
    )
    return token, secret


def revoke_tokens(*, tokens: QuerySet[ApiToken]) -> int:
    return tokens.filter(revoked_at=None).update(revoked_at=timezone.now())
