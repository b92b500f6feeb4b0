"""Which addresses belong to the configured GitHub, and what they name. Nothing here fetches."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from django.conf import settings

from jobs.errors import InvalidInput

FULL_NAME = r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}/(?!\.\.?(?:/|\Z))[A-Za-z0-9_.-]{1,100}"
LARGEST_NUMBER = 2**31 - 1

_ISSUE_PATH = re.compile(rf"/({FULL_NAME})/(issues|pull)/([1-9][0-9]{{0,8}})(?:/.*)?")
_WEB_URL = re.compile(r"(?i:https?)://([^/?#\s]+)([^?#\s]*)(?:[?#]\S*)?")
_GIT_REMOTE = re.compile(
    r"(?:(?:https?|ssh|git)://(?:[^/]*@)?(?P<host>[^/:]+)(?::\d+)?/|(?:[^/:]*@)?(?P<scp>[^/:]+):/?)"
    rf"(?P<name>{FULL_NAME}?)(?:\.git)?/?"
)


@dataclass(frozen=True)
class IssueAddress:
    full_name: str
    number: int

    def __str__(self) -> str:
        return f"{self.full_name}#{self.number}"

    @property
    def url(self) -> str:
        return f"{web_url()}/{self.full_name}/issues/{self.number}"

    @property
    def api_path(self) -> str:
        return f"/repos/{self.full_name}/issues/{self.number}"


def web_url() -> str:
    """Where people browse the GitHub whose API is configured."""
    api = urlsplit(settings.GITHUB_API_URL)
    host = api.netloc.lower()
    if api.path.endswith("/api/v3"):
        return f"{api.scheme}://{host}"
    if host.startswith("api."):
        return f"{api.scheme}://{host.removeprefix('api.')}"
    return "https://github.com"  # behind a proxy


def is_full_name(text: str) -> bool:
    return bool(re.fullmatch(FULL_NAME, text))


def name_in_remote(remote: str) -> str:
    """The `owner/name` of a git URL on this GitHub, or else nothing."""
    found = _GIT_REMOTE.fullmatch(remote.strip())
    if not found:
        return ""
    host = (found["host"] or found["scp"]).lower()
    web = urlsplit(web_url()).hostname
    return found["name"] if host in (web, f"www.{web}", f"ssh.{web}") else ""


def parse_issue_url(url: object) -> IssueAddress:
    """Takes an issue's page or its API address. Only its name and number are ever used."""
    api, web = urlsplit(settings.GITHUB_API_URL), urlsplit(web_url()).netloc
    example = IssueAddress("owner/name", 1).url
    parts = _WEB_URL.fullmatch(url.strip()) if isinstance(url, str) else None
    if not parts:
        raise _refusal(f"Give the issue's full address, such as {example}.")
    host, path = parts[1].lower(), parts[2]
    if host not in (web, f"www.{web}", api.netloc.lower()):
        raise _refusal(f"Issues are read only from {web}, which GITHUB_API_URL decides.")
    found = _ISSUE_PATH.fullmatch(path) or _ISSUE_PATH.fullmatch(
        path.removeprefix(f"{api.path}/repos")
    )
    if not found:
        raise _refusal(f"This is not an issue's address, such as {example}.")
    if found[2] == "pull":
        raise _refusal("This is a pull request. Only issues are triaged.")
    return IssueAddress(found[1], int(found[3]))


def _refusal(message: str) -> InvalidInput:
    return InvalidInput(message, field="input.issue_url")
