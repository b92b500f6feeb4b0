"""When releases began to run, and where that is on a chart."""

import logging
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.db import DatabaseError, connection
from django.utils import timezone

from jobs.lib.db import released_connection
from jobs.lib.release import current_release
from observability.dashboard.charts import Chart
from observability.reports.models import Deploy

logger = logging.getLogger(__name__)

MOST_MARKS = 12
# It hops through the index from one release to the next, where GROUP BY would read every entry.
_FIRST_SEEN = """
WITH RECURSIVE firsts AS (
    SELECT ''::varchar AS release, NULL::timestamptz AS finished_at
    UNION ALL
    SELECT following.* FROM firsts, LATERAL (
        SELECT release::varchar, finished_at FROM ledger_entry WHERE release > firsts.release
        ORDER BY ledger_entry.release, finished_at LIMIT 1
    ) AS following
)
SELECT * FROM firsts WHERE release <> ''
"""


@dataclass(frozen=True)
class Start:
    # When its first job finished.
    first_seen: datetime
    # The rollbacks to it.
    returns: list[datetime] = field(default_factory=list)

    @property
    def latest(self) -> datetime:
        return max([self.first_seen, *self.returns])


def note_deploy(**kwargs: Any) -> None:
    """As a worker starts. Jobs cannot tell a rollback from a deploy with old workers still up."""
    release = current_release()
    try:
        with released_connection():
            latest = Deploy.objects.order_by("-at").values_list("release", flat=True).first()
            if release != (latest or ""):
                Deploy.objects.create(release=release, at=timezone.now())
    except DatabaseError as error:
        logger.warning("The start of release %s could not be recorded: %s", release, error)


def release_starts() -> dict[str, Start]:
    """Of every release that has a job in the ledger."""
    with connection.cursor() as cursor:
        starts = {name: Start(at) for name, at in cursor.execute(_FIRST_SEEN).fetchall()}
    for name, at in Deploy.objects.order_by("at").values_list("release", "at"):
        if name in starts and at > starts[name].first_seen:
            starts[name].returns.append(at)
    return starts


def mark_releases(charts: list[Chart], start: datetime, end: datetime) -> None:
    """On charts whose columns reach from `start` to `end`."""
    marks = []
    for name, each in release_starts().items():
        marks.append((each.first_seen, name, "first seen"))
        marks += [(at, name, "back since") for at in each.returns]
    shown = sorted((mark for mark in marks if start <= mark[0] <= end), reverse=True)
    for at, name, what in shown[:MOST_MARKS]:
        for chart in charts:
            note = f"Release {name}, {what} {at:%b %d, %H:%M} UTC"
            chart.add_event((at - start) / (end - start), name, note)
