"""Keeps when each cause of failure and each release was first and last seen."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from django.db.models import Exists, OuterRef

from observability.reports.models import CountedJob, Sighting, Total

MOST_EXAMPLES = 3
SIGHTED = ("cause", "release")


def note_sightings(jobs: list[tuple[CountedJob, int]], details: Mapping[str, Any]) -> None:
    """Each job comes with a filter. A kept one needs no release, and no cause's details."""
    seen: defaultdict[tuple[str, str, int], list[CountedJob]] = defaultdict(list)
    for job, filter in sorted(jobs, key=lambda each: each[0].finished_at, reverse=True):
        for dimension, value in job.groups:
            if dimension == "cause" or (dimension == "release" and not filter):
                seen[dimension, value, filter].append(job)
    if not seen:
        return
    dimensions, values, filters = map(set, zip(*seen, strict=True))
    stored = Sighting.objects.filter(dimension__in=dimensions, value__in=values, filter__in=filters)
    sightings = {(each.dimension, each.value, each.filter): each for each in stored}
    for (dimension, value, filter), newest in seen.items():
        first, last = newest[-1].finished_at, newest[0].finished_at
        new = Sighting(dimension=dimension, value=value, filter=filter)
        new.first_seen, new.last_seen = first, last
        new.details = {} if filter else details.get(value, {})
        sighting = sightings.setdefault((dimension, value, filter), new)
        later = [job.pk for job in newest if job.finished_at >= sighting.last_seen]
        examples = dict.fromkeys([*later, *sighting.examples, *(job.pk for job in newest)])
        sighting.examples = list(examples)[:MOST_EXAMPLES]
        sighting.first_seen = min(sighting.first_seen, first)
        sighting.last_seen = max(sighting.last_seen, last)
    Sighting.objects.bulk_create(
        sightings.values(),
        update_conflicts=True,
        unique_fields=["dimension", "value", "filter"],
        update_fields=["first_seen", "last_seen", "examples"],
    )


def forget_sightings(values: list[str]) -> None:
    """A cause's message goes with the last job that had it."""
    if values:
        same = {name: OuterRef(name) for name in ("dimension", "value", "filter")}
        left = Total.objects.filter(window=0, **same)
        Sighting.objects.filter(~Exists(left), dimension__in=SIGHTED, value__in=values).delete()
