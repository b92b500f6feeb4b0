"""Reads runs, within the rate limit, in one shape from today's route and from the older one."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from observability.langsmith.api import PAGE_SIZE, Api, Json, LangSmithError

RATE_SECONDS = 10
# The older route allows only 3 in 10 of its queries where they reach back further than this.
RECENT = timedelta(days=7)
RATE_LIMIT_TRIES = 5
LONGEST_WAIT_SECONDS = 120
_OLDER_NAMES = {"project_id": "session_id", "metadata": "extra"}


class Stopped(Exception):
    """A wait was cut short because the process is ending."""


@dataclass(frozen=True)
class Query:
    project_ids: Sequence[str]
    # In lower case, by today's names.
    fields: Sequence[str]
    since: datetime
    until: datetime | None = None
    job_id: str = ""
    roots_only: bool = False
    page_size: int = PAGE_SIZE


class RunReader:
    def __init__(self, api: Api, stop: threading.Event | None = None) -> None:
        self._api = api
        self._stop = stop or threading.Event()
        self._is_old_server = False
        self._free_at: deque[float] = deque()

    def read_all(self, query: Query) -> Iterator[Json]:
        cursor = ""
        while True:
            runs, cursor = self.read_page(query, cursor)
            yield from runs
            if not cursor:
                return

    def read_page(self, query: Query, cursor: str = "") -> tuple[list[Json], str]:
        """The runs, and the next page's cursor if there is one."""
        if not self._is_old_server:
            try:
                page = self._post("/api/v2/runs/query", _body(query, cursor), query)
            except LangSmithError as error:
                if error.status not in (404, 405, 501):
                    raise
            else:
                return _normalised(page.get("items")), page.get("next_cursor") or ""
        page = self._post("/runs/query", _older_body(query, cursor), query)
        self._is_old_server = True
        return _normalised(page["runs"]), page["cursors"].get("next") or ""

    def _post(self, path: str, body: Json, query: Query) -> Json:
        body = {name: value for name, value in body.items() if value}
        tries = 0
        while True:
            self._take_turn(query)
            tries += 1
            try:
                return dict(self._api.request("POST", path, json=body))
            except LangSmithError as error:
                wait = RATE_SECONDS if error.retry_after is None else error.retry_after
                if error.status != 429 or tries == RATE_LIMIT_TRIES or wait > LONGEST_WAIT_SECONDS:
                    raise
                self._wait(wait)

    def _take_turn(self, query: Query) -> None:
        limit = settings.AGENTOPS_LANGSMITH_QUERIES_PER_10_SECONDS
        if self._is_old_server and query.since < timezone.now() - RECENT:
            limit = max(limit * 3 // 10, 1)
        while self._free_at and (
            len(self._free_at) >= limit or self._free_at[0] < time.monotonic()
        ):
            self._wait(self._free_at.popleft() - time.monotonic())
        self._free_at.append(time.monotonic() + RATE_SECONDS)

    def _wait(self, seconds: float) -> None:
        if self._stop.wait(max(seconds, 0)):
            raise Stopped


def _body(query: Query, cursor: str) -> Json:
    return {
        "project_ids": list(query.project_ids),
        "selects": [field.upper() for field in query.fields],
        "min_start_time": query.since.isoformat(),
        "max_start_time": query.until and query.until.isoformat(),
        "filter": _all_of(_about_job(query)),
        "is_root": query.roots_only,
        "page_size": query.page_size,
        "cursor": cursor,
    }


def _older_body(query: Query, cursor: str) -> Json:
    # Not its `end_time`, which may leave out a run that ends after the window in which it began.
    before = [f'lt(start_time, "{query.until.isoformat()}")'] if query.until else []
    return {
        "session": list(query.project_ids),
        "select": [_OLDER_NAMES.get(field, field) for field in query.fields],
        "start_time": query.since.isoformat(),
        "filter": _all_of(_about_job(query) + before),
        "is_root": query.roots_only,
        "limit": min(query.page_size, PAGE_SIZE),
        "cursor": cursor,
    }


def _about_job(query: Query) -> list[str]:
    conditions = ['eq(metadata_key, "job_id")', f'eq(metadata_value, "{query.job_id}")']
    return conditions if query.job_id else []


def _all_of(conditions: list[str]) -> str:
    return f"and({', '.join(conditions)})" if len(conditions) > 1 else "".join(conditions)


def _normalised(runs: list[Json] | None) -> list[Json]:
    return [
        run
        | {
            "project_id": run.get("project_id") or run.get("session_id"),
            "metadata": run.get("metadata") or (run.get("extra") or {}).get("metadata") or {},
            "run_type": (run.get("run_type") or "").lower(),
            "status": (run.get("status") or "").lower(),
        }
        | {name: _time(run.get(name)) for name in ("start_time", "end_time", "first_token_time")}
        for run in runs or ()
    ]


def _time(text: Any) -> datetime | None:
    """The older route leaves the zone off."""
    if not text:
        return None
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
