from decimal import Decimal
from uuid import uuid4

import factory
from django.contrib.auth.models import User
from django.utils import timezone

from jobs.models import Job, Span, SpanKind, SpanStatus
from jobs.states import JobStatus
from observability.ledger.recording import record_again


def enter_in_ledger():
    """For bare rows, which no last transaction has entered."""
    record_again(job_ids=list(Job.objects.values_list("pk", flat=True)))


class UserFactory(factory.django.DjangoModelFactory):
    class Meta:
        model = User

    username = factory.Sequence("user{}".format)


class JobFactory(factory.django.DjangoModelFactory):
    """A bare row. For a job with a trace and a summary, use the `run` fixture."""

    class Meta:
        model = Job

    class Params:
        completed = factory.Trait(
            status=JobStatus.COMPLETED, output={}, finished_at=factory.LazyFunction(timezone.now)
        )

    owner = factory.SubFactory(UserFactory)
    graph = "echo"
    input = factory.LazyFunction(dict)
    max_cost_usd = Decimal("0.20")
    timeout_seconds = 1800
    answer_timeout_seconds = 1800


class SpanFactory(factory.django.DjangoModelFactory):
    class Meta:
        model = Span

    id = factory.LazyFunction(uuid4)
    job = factory.SubFactory(JobFactory)
    kind = SpanKind.STEP
    name = agent = "agent"
    status = SpanStatus.OK
    started_at = ended_at = factory.LazyFunction(timezone.now)
