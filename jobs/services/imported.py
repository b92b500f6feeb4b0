"""Jobs that ran elsewhere, which `observability.otlp` makes of their traces."""

from django.db import connection
from django.db.models import Q, QuerySet
from django.utils.crypto import salted_hmac

from jobs.errors import Conflict
from jobs.graphs.registry import graph_names
from jobs.models import Job

# A sender can make up any number of names.
MOST_NAMES_READ = 200
# One look-up in the index for each name, however many jobs have it. With `graph = name`, PostgreSQL
# would go through all jobs by their age, which takes long for a graph that has only old ones.
_IMPORTED_NAMES = """
WITH RECURSIVE names AS (
    SELECT min(graph) AS name FROM jobs_job
    UNION ALL
    SELECT (SELECT min(graph) FROM jobs_job WHERE graph > name) FROM names WHERE name IS NOT NULL
)
SELECT name FROM (SELECT name FROM names LIMIT %s) AS first
WHERE (
    SELECT is_imported FROM jobs_job WHERE graph <= name
    ORDER BY graph DESC, created_at DESC LIMIT 1
)
"""


def check_ran_here(job: Job) -> None:
    if job.is_imported:
        raise Conflict("The job ran elsewhere, so it cannot be run here.")


def pseudonym(identity: str) -> str:
    """For a user's id that redaction would replace, so that reports and erasure still find them."""
    return f"user-{salted_hmac('imported user', identity, algorithm='sha256').hexdigest()[:20]}"


def traces_naming(identity: str) -> QuerySet[Job]:
    plain, hidden = (Q(metadata__contains={"user_id": n}) for n in (identity, pseudonym(identity)))
    return Job.objects.filter(plain | hidden, is_imported=True)


def names_to_watch() -> list[str]:
    """What a filter or a rule can name: the served graphs, and then the imported services."""
    with connection.cursor() as cursor:
        cursor.execute(_IMPORTED_NAMES, [MOST_NAMES_READ])
        return list(dict.fromkeys([*graph_names(), *(name for (name,) in cursor.fetchall())]))
