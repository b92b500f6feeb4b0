"""GitHub's REST API: its headers, pages and rate limits. Failures are `DeliveryError`s."""

import re
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any

import httpx
from django.conf import settings

from jobs.outbox.channels import DeliveryError
from jobs.outbox.http import request
from jobs.triage.github import auth

GONE = (404, 410)
PAGE_SIZE = 100
UNSTATED_WAIT_SECONDS = 60
_THROTTLED = re.compile("(?i)rate limit|submitted too quickly|abuse detection")


# By API address: when this process may ask again, after an answer that used the last request.
_spent_until: dict[str, float] = {}


class RateLimited(DeliveryError):
    retry_after: float

    def __init__(self, wait: float) -> None:
        super().__init__(
            f"GitHub's rate limit is reached, for {wait:.0f} s more.", retry_after=wait
        )


def call(method: str, path: str, *, json: Any = None, accept: Collection[int] = ()) -> Any:
    """The answer's JSON, or None for an empty answer or a status in `accept`."""
    response = _send(method, settings.GITHUB_API_URL + path, json=json, accept=accept)
    return _json(response, dict | list) if response.is_success and response.content else None


def get_page(url: str) -> httpx.Response:
    return _send("GET", url)


def each_item(
    path: str, *, fetch: Callable[[str], httpx.Response] = get_page, **filters: str
) -> Iterator[dict[str, Any]]:
    """Every item of a list, fetching each page only when it is reached."""
    url = httpx.URL(settings.GITHUB_API_URL + path, params={"per_page": PAGE_SIZE, **filters})
    seen = set()
    while url not in seen:
        seen.add(url)
        response = fetch(str(url))
        yield from _json(response, list)
        if "next" not in response.links:
            return
        # Only the query: behind a proxy the link names GitHub itself, and the token must go
        # nowhere but to GITHUB_API_URL.
        url = url.copy_with(query=httpx.URL(response.links["next"]["url"]).query)
    raise DeliveryError("GitHub's pages lead in a circle.", permanent=True)


def status_of(error: DeliveryError) -> int | None:
    return None if error.response is None else error.response.status_code


def _send(
    method: str, url: str, *, json: Any = None, accept: Collection[int] = ()
) -> httpx.Response:
    if (left := _spent_until.get(settings.GITHUB_API_URL, 0) - time.monotonic()) > 0:
        raise RateLimited(left)
    try:
        response = _request_signed_in(method, url, json)
    except DeliveryError as error:
        if error.response is None:
            raise
        if (wait := _rate_limit_wait(error.response, error.retry_after)) is not None:
            raise RateLimited(wait) from None
        if error.response.status_code in accept:
            return error.response
        raise
    if wait := _until_reset(response):
        _spent_until[settings.GITHUB_API_URL] = time.monotonic() + wait
    return response


def _request_signed_in(method: str, url: str, json: Any, *, renew: bool = False) -> httpx.Response:
    repository = re.match(r"/repos/([^/]+/[^/?]+)", url.removeprefix(settings.GITHUB_API_URL))
    credential = auth.credential_for(repository[1] if repository else "", renew=renew)
    signature = {"Authorization": f"Bearer {credential.token}"} if credential.token else {}
    try:
        return request(method, url, json=json, headers=auth.HEADERS | signature)
    except DeliveryError as error:
        if status_of(error) == 401 and credential.login and not renew:
            return _request_signed_in(method, url, json, renew=True)
        raise


def _rate_limit_wait(response: httpx.Response, retry_after: float | None) -> float | None:
    """None where the refusal is not a rate limit: 403 and 422 have other meanings too."""
    says_so = _THROTTLED.search(response.text)
    if response.status_code not in (403, 429) and not (response.status_code == 422 and says_so):
        return None
    if retry_after is not None:
        return max(1.0, retry_after)
    if wait := _until_reset(response):
        return wait
    return UNSTATED_WAIT_SECONDS if says_so or response.status_code == 429 else None


def _until_reset(response: httpx.Response) -> float | None:
    if response.headers.get("X-RateLimit-Remaining") != "0":
        return None
    with suppress(KeyError, ValueError):
        return max(0.0, int(response.headers["X-RateLimit-Reset"]) - time.time()) + 1
    return UNSTATED_WAIT_SECONDS


def _json(response: httpx.Response, shape: Any) -> Any:
    with suppress(ValueError):
        if isinstance(value := response.json(), shape):
            return value
    raise DeliveryError(f"{response.url.host} did not answer as GitHub does. See GITHUB_API_URL.")
