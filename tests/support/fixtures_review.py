import pytest

from agentops_site.access.roles import Role, ensure_user
from jobs.review.intake import send_to_review
from jobs.review.models import Criterion
from tests.support.factories import JobFactory


@pytest.fixture
def reviewer(db):
    return ensure_user(username="rita", role=Role.REVIEWER)


@pytest.fixture
def other_reviewer(db):
    return ensure_user(username="omar", role=Role.REVIEWER)


@pytest.fixture
def reviewer_client(client, reviewer):
    client.force_login(reviewer)
    return client


@pytest.fixture
def rubric(db):
    """The migration's rubric does not outlive a test that empties the database."""
    Criterion.objects.all().delete()
    return [Criterion.objects.create(key=key, name=key.title()) for key in ("accuracy", "tone")]


@pytest.fixture
def queued(graphs, member):
    """`queued(**job_fields)` gives the open review item of a new, completed job."""

    def make(**fields):
        job = JobFactory(completed=True, **{"owner": member, "output": {"text": "A"}, **fields})
        return send_to_review(job_id=job.pk)

    return make
