"""Who we are to GitHub: an app, whose tokens last an hour and are renewed, or GITHUB_TOKEN."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jwt
from django.conf import settings

from jobs.outbox.channels import DeliveryError
from jobs.outbox.http import request

HEADERS = {"Accept": "application/vnd.github+json", "X-GitHub-Api-Version": "2022-11-28"}
# Of a token's hour, by our own clock, so that GitHub's need not agree with it.
RENEW_AFTER_SECONDS = 50 * 60
NOT_INSTALLED_SECONDS = 60


@dataclass(frozen=True)
class Credential:
    token: str
    # The app's account. Empty for GITHUB_TOKEN, whose account GitHub must be asked for.
    login: str = ""


# By API address and repository: until when it is good, and the app's credential, if installed.
_installed: dict[tuple[str, str], tuple[float, Credential | None]] = {}


def is_configured() -> bool:
    return bool(settings.GITHUB_TOKEN or settings.AGENTOPS_GITHUB_APP_ID)


def setting_name() -> str:
    return "AGENTOPS_GITHUB_APP_ID" if settings.AGENTOPS_GITHUB_APP_ID else "GITHUB_TOKEN"


def credential_for(full_name: str, *, renew: bool = False) -> Credential:
    """The app's where it is installed on the repository, else GITHUB_TOKEN, which may be empty."""
    found = None
    if full_name and settings.AGENTOPS_GITHUB_APP_ID:
        key = (settings.GITHUB_API_URL, full_name.lower())
        until, found = _installed.get(key, (0, None))
        if renew or time.time() >= until:
            found = _sign_in(full_name)
            seconds = RENEW_AFTER_SECONDS if found else NOT_INSTALLED_SECONDS
            _installed[key] = (time.time() + seconds, found)
    return found or Credential(settings.GITHUB_TOKEN)


def _sign_in(full_name: str) -> Credential | None:
    api, now = settings.GITHUB_API_URL, int(time.time())
    # GitHub allows ten minutes, and advises a start in the past against clock drift.
    claims = {"iss": settings.AGENTOPS_GITHUB_APP_ID, "iat": now - 60, "exp": now + 8 * 60}
    signed = jwt.encode(claims, settings.AGENTOPS_GITHUB_APP_PRIVATE_KEY, "RS256")
    headers = HEADERS | {"Authorization": f"Bearer {signed}"}
    found = request("GET", f"{api}/repos/{full_name}/installation", headers=headers, accept=[404])
    if found.status_code == 404:
        return None
    with suppress(ValueError, KeyError, TypeError):
        installation: dict[str, Any] = found.json()
        url = f"{api}/app/installations/{int(installation['id'])}/access_tokens"
        token = request("POST", url, headers=headers).json()["token"]
        return Credential(token, f"{installation['app_slug']}[bot]")
    raise DeliveryError(f"{found.url.host} did not answer as GitHub does. See GITHUB_API_URL.")
