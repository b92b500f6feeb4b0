"""Whom a job counts for under a cap: a user, an app user, a graph, a thread or a customer."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db.models import BooleanField, Expression, JSONField, Q, QuerySet
from django.db.models.expressions import RawSQL
from django.db.models.functions import JSONObject

from jobs.costs.models import CapScope, SpendingCap, Tally
from jobs.lib.json_values import metadata_pairs
from jobs.models import Job

_COLUMNS: dict[str, tuple[str, ...]] = {
    # Both, or a reviewer could spend past their own cap by replaying the jobs of others.
    CapScope.USER: ("owner_id", "created_by_id"),
    CapScope.APP_USER: ("app_user",),
    CapScope.GRAPH: ("graph",),
    CapScope.THREAD: ("thread_id",),
}
# `Job.all_metadata`, in SQL.
_METADATA = """(coalesce(
    jobs_job.thread_metadata, (SELECT metadata FROM jobs_thread WHERE id = jobs_job.thread_id), '{}'
) || jobs_job.metadata)"""
_HOLDS_VALUE = f"""jsonb_path_exists(
    {_METADATA}, 'strict $.** ? (@ == $text || @ == $parsed)', %s::jsonb
)"""
# The members that a dotted key can lead into.
_PART_FOR_KEY = f"""(
    SELECT coalesce(jsonb_object_agg(key, value), '{{}}') FROM jsonb_each({_METADATA})
    WHERE starts_with(%s || '.', key || '.') OR key = ''
)"""


@dataclass(frozen=True)
class Kind:
    """What a cap is for each of: a scope and, for metadata, its key."""

    scope: str
    metadata_key: str

    @classmethod
    def of(cls, row: SpendingCap | Tally) -> "Kind":
        return cls(row.scope, row.metadata_key)

    def subjects_of(self, job: Job) -> list["Subject"]:
        if self.scope == CapScope.METADATA:
            return self.subjects_in(job.all_metadata)
        return self.subjects_in({name: getattr(job, name) for name in _COLUMNS[self.scope]})

    @property
    def labels(self) -> Expression:
        """As much of a job's row as `subjects_in` needs, so that SQL can group jobs by it."""
        if self.scope == CapScope.METADATA:
            return RawSQL(_PART_FOR_KEY, [self.metadata_key], JSONField())
        return JSONObject(**{name: name for name in _COLUMNS[self.scope]})

    def subjects_in(self, labels: Mapping[str, Any]) -> list["Subject"]:
        if self.scope == CapScope.METADATA:
            values = metadata_values(labels, self.metadata_key)
        else:
            values = [str(value) for value in labels.values() if value]
        return [Subject(self, value) for value in dict.fromkeys(values)]


@dataclass(frozen=True)
class Subject:
    kind: Kind
    # For a user it is their id, which a new name does not change.
    value: str

    @property
    def digest(self) -> str:
        """Stands for it in the totals, which outlast its jobs."""
        return hashlib.sha256(repr((self.kind.metadata_key, self.value)).encode()).hexdigest()

    def candidates(self) -> QuerySet[Job]:
        """Its jobs, and for metadata a few more: `Kind.subjects_in` has the last word."""
        if self.kind.scope != CapScope.METADATA:
            matches = dict.fromkeys(_COLUMNS[self.kind.scope], self.value)
            return Job.objects.filter(Q(_connector=Q.OR, **matches))
        if self.value.startswith("{"):  # A JSON path cannot compare objects.
            return Job.objects.all()
        values: dict[str, Any] = {"text": self.value, "parsed": self.value}
        with suppress(ValueError, RecursionError):  # Customer 42 is customer "42".
            parsed = json.loads(self.value)
            if isinstance(parsed, int | float) and json.dumps(parsed, allow_nan=False):
                values["parsed"] = parsed
        return Job.objects.filter(RawSQL(_HOLDS_VALUE, [json.dumps(values)], BooleanField()))


def metadata_values(metadata: Mapping[str, Any], key: str) -> list[str]:
    """What filters and reports find under the key. Null names nobody, and an object one subject."""
    values = [value for name, value in metadata_pairs(metadata) if name == key]
    if isinstance(whole := metadata.get(key), dict):
        values.append(json.dumps(whole, sort_keys=True))
    return [value for value in values if value not in ("", "null")]


def thread_id_in(text: str) -> str | None:
    """As a job spells it, whatever the case and the dashes."""
    try:
        return str(UUID(text))
    except ValueError:
        return None
