from datetime import timedelta
from decimal import Decimal

import pytest
from django.utils import timezone

from agentops_site.access.roles import Role
from jobs.models import Job, Span, SpanKind
from observability.reports.models import MetadataKey
from tests.support.factories import JobFactory, SpanFactory


@pytest.fixture
def operator(api_as):
    return api_as("operator", Role.REVIEWER)


@pytest.fixture
def finished(member):
    def build(days_ago=0, cost="0.01", **fields):
        at = timezone.now() - timedelta(days=days_ago)
        known = {"owner": member, "created_at": at, "finished_at": at, "run_seconds": 1}
        if "error_message" in fields:
            known |= {"status": "failed", "error_code": "graph_error"}
        return JobFactory.build(completed=True, running_cost_usd=Decimal(cost), **known | fields)

    def make(*arguments, **fields):
        job = build(*arguments, **fields)
        job.save()
        return job

    make.build = build
    return make


@pytest.fixture
def shop(finished, graphs):
    """Two releases of a shop's agent. In v2, `lookup` is slow and a third of the jobs fail."""
    MetadataKey.objects.create(key="customer")
    jobs, spans = [], []
    for release, days_ago, seconds in (("v1", 4, 0.1), ("v2", 1, 2)):
        for number in range(30):
            fails = release == "v2" and number % 3 == 0
            error = {"error_message": f"KeyError: 'order {number}'", "error_traceback": "in pay"}
            job = finished.build(
                days_ago,
                cost="0.05" if number < 10 else "0.01",
                release=release,
                run_seconds=seconds + 1,
                input={"messages": [["user", f"Where is my order {1000 + number}?"]]},
                metadata={"customer": "acme" if number < 10 else f"small-{number % 2}"},
                **(error if fails else {}),
            )
            times = {"job": job, "started_at": job.created_at}
            times["ended_at"] = job.created_at + timedelta(seconds=seconds)
            status = "error" if fails else "ok"
            step = SpanFactory.build(name="pay", status=status, **times)
            times["parent_id"] = step.pk
            tool = SpanFactory.build(kind=SpanKind.TOOL, name="lookup", status=status, **times)
            times["ended_at"] = job.created_at + timedelta(seconds=0.05)
            quick = SpanFactory.build(kind=SpanKind.TOOL, name="greet", **times)
            call = SpanFactory.build(
                kind=SpanKind.MODEL, model="gpt-4o", cost_usd=job.running_cost_usd, **times
            )
            jobs.append(job)
            spans += [step, tool, quick, call]
    jobs[4].input = {"messages": [["user", "I want a refund for the kettle, as it leaks."]]}
    Job.objects.bulk_create(jobs)
    Span.objects.bulk_create(spans)
    return jobs
