import json

import pytest
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from observability.alerts.models import Alert
from tests.support.factories import JobFactory

URL = "/internal/langsmith-alert"
SECRET = "a+long/secret-0123456789"
ALERT = {
    "alert_rule_name": "Too dear",
    "alert_rule_attribute": "cost",
    "project_name": "agentops",
    "triggered_metric_value": 12.5,
    "triggered_threshold": "10",
    "timestamp": "2026-12-01T08:00:00Z",
}


@pytest.fixture(autouse=True)
def rules(db, settings):
    settings.LANGSMITH_WEBHOOK_SECRET = SECRET
    settings.LANGSMITH_QUALITY_RULE_ID = "quality-id"
    settings.LANGSMITH_COST_RULE_ID = "cost-id"
    settings.LANGSMITH_ERROR_RULE_ID = "error-id"


@pytest.fixture
def post(client):
    def send(body, query="", headers=None):
        headers = {"X-Webhook-Secret": SECRET} if headers is None else headers
        content = body if isinstance(body, bytes) else json.dumps(body)
        return client.post(URL + query, content, "application/json", headers=headers)

    return send


@pytest.mark.parametrize(
    ("query", "headers", "status"),
    [
        (f"?secret={SECRET}", {}, 200),
        (f"/?secret={SECRET.replace('+', '%2B')}", {}, 200),
        ("", {"X-Webhook-Secret": SECRET}, 200),
        ("", {"Authorization": f"Bearer {SECRET}"}, 200),
        ("", {}, 403),
        ("?secret=wr%C3%B6ng", {}, 403),
        ("", {"X-Webhook-Secret": SECRET[:-1]}, 403),
    ],
)
def test_only_the_secret_opens_it(post, query, headers, status):
    assert post({"rule_id": "any"}, query, headers).status_code == status
    assert Alert.objects.count() == (status == 200)


def test_with_no_secret_configured_nothing_opens_it(post, settings):
    settings.LANGSMITH_WEBHOOK_SECRET = ""

    assert post({}, "?secret=", {"X-Webhook-Secret": ""}).status_code == 403


@pytest.mark.parametrize("field", ["rule_id", "alert_rule_id"])
@pytest.mark.parametrize(
    ("rule", "sent"),
    [("quality-id", (1, 0, 0)), ("cost-id", (1, 1, 0)), ("error-id", (0, 0, 1)), ("x", (0, 0, 0))],
)
def test_each_rule_goes_its_way_once_and_into_the_history(
    post, deliver, slack, smtp, pagerduty, field, rule, sent
):
    answers = [post(ALERT | {field: rule}).json() for _ in range(2)]
    deliver()

    assert answers == [{"ok": True}] * 2
    assert (len(slack.accepted), len(smtp.mails), len(pagerduty.accepted)) == sent
    alert = Alert.objects.get()
    assert (alert.name, alert.details[0]) == ("LangSmith: Too dear", f"Rule: {rule}")
    assert alert.summary == "The cost is 12.5, and the threshold 10."


def test_an_automation_links_its_jobs_and_passes_on_none_of_their_content(post, deliver, slack):
    job = JobFactory()
    run = {"inputs": {"text": "marmalade"}, "extra": {"metadata": {"job_id": str(job.pk)}}}
    post({"rule_id": "quality-id", "runs": [run, {"extra": None}]})
    deliver()

    message = slack.accepted[0].body.decode()
    assert "The rule on quality matched 2 runs." in message
    assert str(job.pk) in message
    assert "marmalade" not in message + str(Alert.objects.values())


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"\xff"])
def test_a_body_that_is_no_json_object_is_a_400(post, body):
    assert post(body).status_code == 400


KEYS = st.sampled_from([*ALERT, "rule_id", "runs", "extra", "metadata", "job_id", "start_time"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(st.characters(categories=None)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@hypothesis_settings(max_examples=50, suppress_health_check=list(HealthCheck))
@given(body=st.dictionaries(KEYS, VALUES))
def test_any_json_object_is_recorded(post, body):
    assert post(body).json() == {"ok": True}


def test_it_is_not_in_the_public_schema(client):
    schema = client.get("/schema").content.decode()

    assert "/health" in schema
    assert "langsmith-alert" not in schema
