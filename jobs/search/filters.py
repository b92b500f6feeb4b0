"""The filters of jobs, which the API, the console and the reports all take by the same names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, time
from typing import Any

import django_filters
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db.models import QuerySet
from django.http import QueryDict
from django_filters.fields import IsoDateTimeField

from jobs.errors import InvalidInput
from jobs.lib.text import clean_text
from jobs.models import Job, Purpose, ReviewStatus
from jobs.search.indexing import catch_up
from jobs.search.matches import Matches, stride_for
from jobs.search.models import Entry
from jobs.search.terms import filter_term, term, word_term
from jobs.search.words import excerpt, normalise, query_words
from jobs.services.permissions import AnyUser, is_reviewer
from jobs.states import FINAL_STATUSES, JobStatus
from jobs.storage.tags import has_tag

METADATA = "metadata."
LONGEST_QUERY = 1000
# A query with no word in it, such as `%`, is looked for in this many of the newest jobs.
LITERAL_WINDOW = 2000
# The filters that the index answers. One that is given twice must hold twice.
INDEXED = {
    "q": "Words that were asked or answered, or that are in a tag. All must be there.",
    "tag": "A tag of the job, or of one of its spans.",
    "job_tag": "A tag of the job itself.",
    "error": "The job's error code.",
    "cause": "A failure's cause, from GET /reports/failures.",
    "release": "The version of the graphs that ran it.",
    "app_user": "The identity of one of the app's own users.",
    "rating": "up or down.",
    **{kind: f"A {kind} that it ran." for kind in ("node", "tool", "model")},
    **{f"failed_{kind}": f"A {kind} that erred in it." for kind in ("node", "tool", "model")},
}


class MomentField(IsoDateTimeField):
    def clean(self, value: Any) -> Any:
        moment = super().clean(value)
        try:
            # PostgreSQL knows fewer offsets than ISO 8601 does.
            return moment and moment.astimezone(UTC)
        except OverflowError as error:
            raise ValidationError("The date is out of range.") from error


class MomentFilter(django_filters.IsoDateTimeFilter):
    field_class = MomentField


class JobFilter(django_filters.FilterSet):
    """Those that the jobs' own columns answer."""

    status = django_filters.MultipleChoiceFilter(choices=JobStatus.choices, distinct=False)
    graph = django_filters.CharFilter()
    purpose = django_filters.ChoiceFilter(choices=Purpose.choices)
    review_status = django_filters.ChoiceFilter(choices=ReviewStatus.choices)
    owner = django_filters.CharFilter(method="by_owner")
    thread_id = django_filters.UUIDFilter()
    replay_of = django_filters.UUIDFilter()
    finished = django_filters.ChoiceFilter(
        choices=[("true", "Yes"), ("false", "No")], method="by_finished"
    )
    created_after = MomentFilter("created_at", "gte")
    created_before = MomentFilter("created_at", "lt")

    class Meta:
        model = Job
        fields = ()

    def by_finished(self, jobs: QuerySet[Job], name: str, value: str) -> QuerySet[Job]:
        return jobs.filter(finished_at__isnull=value == "false")

    def by_owner(self, jobs: QuerySet[Job], name: str, username: str) -> QuerySet[Job]:
        owner = User.objects.filter(username=username).values_list("pk", flat=True).first()
        self.owner_id = owner or -1
        return jobs.filter(owner=owner) if owner else jobs.none()


@dataclass(frozen=True)
class Selection:
    matches: Matches
    words: str
    # False while some jobs have yet to be indexed, if the filters need the index.
    is_complete: bool
    # These terms and `columns` select the same jobs, but for whole days' bounds. None if none can.
    as_terms: set[int] | None = None
    # The filters that no term stands for, as `matching` takes them.
    columns: dict[str, Any] = field(default_factory=dict)
    # A query with no word was looked for in only some of the jobs.
    is_limited: bool = False

    def excerpts(self, jobs: list[Job]) -> dict[Any, list[tuple[str, bool]]]:
        """By job's id, where the words were found."""
        if not self.words:
            return {}
        texts = Entry.objects.filter(pk__in=[job.pk for job in jobs]).values_list("pk", "text")
        return {job_id: excerpt(text, self.words) for job_id, text in texts}


def is_filter(name: str) -> bool:
    return name in JobFilter.base_filters or _is_indexed(name)


def is_applied(name: str, value: str) -> bool:
    """A blank filter is none. But a metadata key's value may well be blank."""
    return is_filter(name) and bool(value.strip() or _is_metadata(name))


def select_jobs(jobs: QuerySet[Job], query: QueryDict, *, user: AnyUser | None = None) -> Selection:
    """Those of `jobs` that the user may see, and that pass the query's filters."""
    owner_id = None if user is None or is_reviewer(user) else user.pk or -1
    columns = JobFilter(query, jobs.filter(owner=owner_id) if owner_id else jobs)
    if not columns.is_valid():
        faults = " ".join(f"{name}: {cause[0]}" for name, cause in columns.errors.items())
        raise InvalidInput(faults, field=next(iter(columns.errors)))
    jobs, given = columns.qs, columns.form.cleaned_data
    asked = [
        (name, clean_text(value))
        for name in filter(_is_indexed, query)
        for value in query.getlist(name)
        if is_applied(name, value)
    ]
    is_complete = not asked or catch_up()
    terms: list[int] = []
    is_all_terms, is_limited = True, False
    for name, value in asked:
        if name == "q":
            text = normalise(value[:LONGEST_QUERY]).strip()
            if words := query_words(text):
                terms += map(word_term, words)
            else:
                is_limited |= jobs[LITERAL_WINDOW:].exists()
                jobs, is_all_terms = _newest_with_text(jobs, text), False
        elif name == "tag" and not is_complete:
            jobs = jobs.filter(has_tag(value.strip()))  # As before there was an index.
            is_all_terms = False
        else:
            terms.append(filter_term(name, value.strip() if name == "tag" else value))
    narrowing = _narrowing_terms(given, owner_id, getattr(columns, "owner_id", None))
    matches = _matches(jobs, terms and terms + narrowing, given)
    typed = " ".join(value for name, value in asked if name == "q")[:LONGEST_QUERY]
    if matches.terms and len(query_words(typed)) > 1:
        matches = replace(matches, stride=stride_for(matches.terms))
    as_terms = {*terms, *narrowing} if is_all_terms else None
    return Selection(matches, typed, is_complete, as_terms, _beyond_terms(given), is_limited)


def matching(jobs: QuerySet[Job], terms: list[int], columns: Mapping[str, Any]) -> Matches:
    """For a selection that was stored as its `as_terms` and `columns`."""
    filtered = JobFilter(columns, jobs)
    return _matches(filtered.qs, terms, filtered.form.cleaned_data)


def _matches(jobs: QuerySet[Job], terms: list[int], given: dict[str, Any]) -> Matches:
    matches = Matches(jobs, terms, given["created_after"], given["created_before"])
    only_active = given["status"] and not set(given["status"]) & set(FINAL_STATUSES)
    if only_active or given["thread_id"] or given["replay_of"] or given["review_status"]:
        # These leave few jobs, so it is quicker to begin with them than with the index.
        return replace(matches, jobs=matches.all(), terms=[])
    return matches


def _newest_with_text(jobs: QuerySet[Job], text: str) -> QuerySet[Job]:
    newest = jobs.order_by("-created_at").values("pk")[:LITERAL_WINDOW]
    found = Entry.objects.filter(pk__in=newest, text__contains=text).values_list("pk", flat=True)
    return jobs.filter(pk__in=list(found))


def _is_indexed(name: str) -> bool:
    return name in INDEXED or _is_metadata(name)


def _is_metadata(name: str) -> bool:
    name = name.removeprefix("job_")
    return name.startswith(METADATA) and name != METADATA


def _narrowing_terms(given: dict[str, Any], *owner_ids: int | None) -> list[int]:
    """What the columns say again, so that the index offers fewer jobs in vain."""
    known = [("graph", given["graph"]), ("purpose", given["purpose"])]
    known += [("owner", owner_id) for owner_id in owner_ids]
    known.append(("status", _one_final_status(given)))
    return [term(name, value) for name, value in known if value]


def _beyond_terms(given: dict[str, Any]) -> dict[str, Any]:
    """Among finished jobs. A bound at midnight is left to the caller."""
    columns = {name: given[name] for name in ("thread_id", "replay_of", "review_status")}
    for name in ("created_after", "created_before"):
        columns[name] = given[name] and given[name].time() != time.min and given[name].isoformat()
    columns["finished"] = given["finished"] == "false" and "false"
    columns = {name: str(value) for name, value in columns.items() if value}
    if given["status"] and not _one_final_status(given):
        columns["status"] = sorted(set(given["status"]))
    return columns


def _one_final_status(given: dict[str, Any]) -> str | None:
    statuses = given["status"]
    return statuses[0] if len(statuses) == 1 and statuses[0] in FINAL_STATUSES else None
