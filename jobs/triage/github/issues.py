"""Read issues from GitHub, for someone who is waiting: failures are domain errors."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import httpx

from jobs.errors import InvalidInput, Unavailable
from jobs.lib.text import clean_text
from jobs.outbox.channels import DeliveryError
from jobs.triage.code.models import Repository
from jobs.triage.github import auth, client
from jobs.triage.github.addresses import IssueAddress
from jobs.triage.github.models import GitHubRepository, Issue, text_digest
from jobs.triage.github.names import github_name

RETRY_SECONDS = (1, 2, 4)
MOST_WAITS_FOR_A_PAGE = 5


def list_issues(
    *, repository: Repository, on_wait: Callable[[float], None] | None = None
) -> Iterator[dict[str, Any]]:
    """Open and closed issues, oldest first. `on_wait` is told before a rate limit is sat out."""
    full_name = github_name(repository=repository)
    with _explained(full_name):
        items = client.each_item(
            f"/repos/{full_name}/issues",
            fetch=lambda url: _get_patiently(url, on_wait),
            state="all",
            sort="created",
            direction="asc",
        )
        own = own_labels(repository.github, full_name)
        for item in items:
            if "pull_request" not in item:
                yield without_labels(item, own.get(item.get("number", 0), []))


def own_labels(repository: GitHubRepository, full_name: str, **only: int) -> dict[int, list[str]]:
    """The labels that we added, by issue. Learning from them would only confirm our guesses."""
    labelled = repository.issues.filter(full_name=full_name.lower(), **only).exclude(own_labels=[])
    return dict(labelled.values_list("number", "own_labels"))


def without_labels(issue: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    if not names:
        return dict(issue)
    unwanted = {name.lower() for name in names}
    kept = [each for each in issue.get("labels") or [] if each["name"].lower() not in unwanted]
    return {**issue, "labels": kept}


def fetch_input(*, repository: GitHubRepository, address: IssueAddress) -> dict[str, Any]:
    """The triage input for an issue as it stands now."""
    with _explained(str(address), field="input.issue_url"):
        found = client.call("GET", address.api_path)
    if not isinstance(found, dict) or not isinstance(found.get("title"), str):
        raise Unavailable("The answer is not an issue. See GITHUB_API_URL.")
    if "pull_request" in found:
        message = f"{address} is a pull request. Only issues are triaged."
        raise InvalidInput(message, field="input.issue_url")
    input = triage_input(repository, address, found)
    Issue.objects.filter(pk=issue_row(repository, address).pk).update(
        text_digest=text_digest(input)
    )
    return input


def triage_input(
    repository: GitHubRepository, address: IssueAddress, issue: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "repository": repository.repository.name,
        "title": clean_text(issue["title"]).strip() or "(no title)",
        "body": clean_text(issue.get("body") or ""),
        "number": address.number,
        "issue_url": address.url,
    }


def issue_row(repository: GitHubRepository, address: IssueAddress) -> Issue:
    return repository.issues.get_or_create(
        full_name=address.full_name.lower(), number=address.number
    )[0]


def _get_patiently(url: str, on_wait: Callable[[float], None] | None) -> httpx.Response:
    retries, waits = list(RETRY_SECONDS), 0
    while True:
        try:
            return client.get_page(url)
        except client.RateLimited as limit:
            if (waits := waits + 1) > MOST_WAITS_FOR_A_PAGE:
                raise
            if on_wait:
                on_wait(limit.retry_after)
            time.sleep(limit.retry_after)
        except DeliveryError as error:
            if error.permanent or client.status_of(error) in (401, 403) or not retries:
                raise
            time.sleep(retries.pop(0))


@contextmanager
def _explained(subject: str, field: str | None = None) -> Iterator[None]:
    try:
        yield
    except DeliveryError as error:
        status = client.status_of(error)
        if status in client.GONE:
            token = "cannot read it" if auth.is_configured() else "is needed to read it"
            message = f"GitHub has no {subject}, or {auth.setting_name()} {token}."
            raise InvalidInput(message, field=field) from None
        hint = f" See {auth.setting_name()}." if status in (401, 403) else ""
        raise Unavailable(f"Cannot read {subject}. {error}{hint}", field=field) from None
