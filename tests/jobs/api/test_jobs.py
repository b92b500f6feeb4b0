from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from uuid import uuid4

import pytest

from agentops_site.access.roles import Role
from jobs.lib.db import released_connection
from jobs.models import Job, SpendingLimit
from jobs.search.indexing import index_jobs
from jobs.services.permissions import Caller
from jobs.services.submission import submit_job
from jobs.storage.queue import get_queue
from tests.support.factories import JobFactory

pytestmark = pytest.mark.usefixtures("graphs")

ECHO = {"graph": "echo", "input": {"text": "hi"}}
ROUTES = [
    *(("get", path) for path in ("", "/summary", "/trace", "/events", "/checkpoints")),
    *(("post", path) for path in ("/answer", "/pause", "/resume", "/cancel", "/replay")),
]


def test_a_job_is_stored_and_its_id_is_queued_as_json(api, django_capture_on_commit_callbacks):
    with django_capture_on_commit_callbacks(execute=True):
        response = api.post("/jobs", ECHO | {"tags": ["a"], "metadata": {"ticket": 7}})

    job = response.json()
    assert (response.status_code, job["status"], job["max_cost_usd"]) == (202, "queued", 0.2)
    assert (job["tags"], job["metadata"], job["error"]) == (["a"], {"ticket": 7}, None)
    assert api.get(response["Location"]).json() == job
    (entry,) = get_queue("default").jobs
    assert job["id"].encode() in entry.data
    assert entry.data.startswith(b'["jobs.runtime')


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"graph": "nope"}, "graph", "no graph named 'nope'. Served: "),
        ({"input": [1]}, "input", "JSON object"),
        ({"input": None}, "input", "null"),
        ({"max_cost_usd": -1}, "max_cost_usd", "greater than or equal to 0"),
        ({"max_cost_usd": 1e30}, "max_cost_usd", "less than or equal"),
        ({"max_cost_usd": "NaN"}, "max_cost_usd", "valid number"),
        ({"max_cost": 1}, "max_cost", "no such field"),
        ({"answer_timeout_seconds": 0}, "answer_timeout_seconds", "greater than or equal to 1"),
        ({"timeout_seconds": 10**12}, "timeout_seconds", "1800 seconds at most"),
        ({"tags": ["x" * 101]}, "tags.0", "100 characters"),
    ],
)
def test_a_bad_request_names_its_field_and_cause(api, change, field, cause):
    response = api.post("/jobs", ECHO | change)

    error = response.json()["error"]
    assert (response.status_code, error["code"], error["field"]) == (400, "invalid", field)
    assert cause in error["message"]
    assert not Job.objects.exists()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"{", "not valid JSON"),
        (b'{"input": {"a": NaN}}', "NaN is not a JSON number"),
        (b'{"input": "\xff"}', "not valid JSON"),
        (b"[]", "Expected a dictionary"),
        (b'{"input":' + b"[" * 64 + b"]" * 64 + b"}", "64 levels"),
        (b"[" * 100_000, "64 levels"),
    ],
    ids=range(6),
)
def test_a_malformed_body_is_a_400_that_says_why(api, body, cause):
    response = api.post("/jobs", body, content_type="application/json")

    assert response.status_code == 400
    assert cause in response.json()["error"]["message"]


def test_unstorable_characters_are_replaced_and_the_job_is_taken(api):
    body = r'{"graph": "echo", "input": {"a\u0000": "\ud800"}, "tags": ["\u0000"]}'

    job = api.post("/jobs", body, content_type="application/json").json()

    assert (job["input"], job["tags"]) == ({"a\ufffd": "\ufffd"}, ["\ufffd"])


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_anothers_job_is_as_absent_as_an_unknown_one(api, client, method, path):
    theirs = getattr(api, method)(f"/jobs/{JobFactory().pk}{path}")
    unknown = getattr(api, method)(f"/jobs/{uuid4()}{path}")

    assert (theirs.status_code, theirs.json()) == (404, unknown.json())
    assert getattr(client, method)(f"/jobs/{uuid4()}{path}").status_code == 401


def test_a_member_lists_their_own_jobs_and_a_reviewer_all(api, api_as, member):
    mine, theirs = JobFactory(owner=member), JobFactory()

    def listed(client):
        return [job["id"] for job in client.get("/jobs").json()["results"]]

    assert listed(api) == [str(mine.pk)]
    assert listed(api_as("reviewer", Role.REVIEWER)) == [str(theirs.pk), str(mine.pk)]


@pytest.mark.parametrize("count", [5, 15])
def test_the_list_is_filtered_and_paged(api, member, django_assert_max_num_queries, count):
    wanted = JobFactory.create_batch(count, owner=member, completed=True, tags=["a"])
    JobFactory(owner=member, tags=["a"])
    JobFactory(owner=member, completed=True, tags=["a"], graph="other")
    JobFactory(owner=member, completed=True)
    index_jobs()

    seen, url = [], "/jobs?status=completed&graph=echo&tag=a&limit=2"
    while url:
        # The last page has asked the index for every stretch of time.
        with django_assert_max_num_queries(13):
            page = api.get(url).json()
        seen, url = seen + [job["id"] for job in page["results"]], page["next"]

    assert seen == [str(job.pk) for job in reversed(wanted)]


def test_any_offset_can_bound_the_list(api, member):
    JobFactory(owner=member)

    assert len(api.get("/jobs?created_after=2020-01-01T00:00-17:35").json()["results"]) == 1


@pytest.mark.parametrize(
    "query",
    [
        *("status=done", "cursor=nonsense", "cursor=cD14", "graph=%00"),
        "created_before=9999-12-31T23:00-05:00",
    ],
)
def test_a_bad_filter_is_named(api, query):
    response = api.get(f"/jobs?{query}")

    assert (response.status_code, response.json()["error"]["field"]) == (400, query.split("=")[0])


def test_a_users_own_default_and_ceiling_apply(api, member):
    SpendingLimit.objects.create(user=member, default_usd=Decimal("0.5"), ceiling_usd=1)

    assert api.post("/jobs", ECHO).json()["max_cost_usd"] == 0.5
    assert api.post("/jobs", ECHO | {"max_cost_usd": 1}).status_code == 202
    refusal = api.post("/jobs", ECHO | {"max_cost_usd": 1.01}).json()["error"]
    assert "ceiling of $1.00" in refusal["message"]


def test_a_key_gives_one_job_for_each_owner_and_refuses_another_body(api, api_as):
    key = {"Idempotency-Key": "order-7"}

    first, again = (api.post("/jobs", ECHO, headers=key).json()["id"] for _ in range(2))
    other_body = api.post("/jobs", ECHO | {"max_cost_usd": 1}, headers=key)
    other_owner = api_as("other").post("/jobs", ECHO, headers=key).json()["id"]

    assert first == again != other_owner
    assert (other_body.status_code, Job.objects.count()) == (409, 2)


def test_concurrent_requests_with_one_key_give_one_job(transactional_db, member):
    def submit(_):
        with released_connection():
            return submit_job(caller=Caller(member), idempotency_key="once", **ECHO).pk

    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(submit, range(16)))

    assert ids == {Job.objects.get().pk}


def test_health_needs_no_token(client, db):
    health = client.get("/health").json()

    assert (health["status"], health["workers"], health["tracing"]) == ("ok", 0, "disabled")
