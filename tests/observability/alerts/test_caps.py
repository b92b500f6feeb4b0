from decimal import Decimal
from importlib import import_module
from uuid import uuid4

from django.apps import apps
from django.urls import reverse
from django.utils import timezone

from jobs.costs.models import Allowance, SpendingCap
from observability.alerts.models import Alert, Rule
from observability.alerts.preview import preview_rule
from tests.jobs.costs.test_caps import cap, is_refused
from tests.support.factories import JobFactory


def spend(dollars, customer):
    ended = {"status": "completed", "finished_at": timezone.now()}
    JobFactory(running_cost_usd=Decimal(dollars), metadata={"customer": customer}, **ended)


def test_an_alert_fires_once_for_each_subject_that_reaches_its_share(
    check,
    slack,
):
    import_module("observability.alerts.migrations.0004_shipped_cap_rule").add_rule(apps, None)
    SpendingCap.objects.create(
        scope="metadata", metadata_key="customer", period="month", limit_usd=Decimal("0.10")
    )
    spend("0.07", "<acme>"), spend("0.07", "other")
    check(seconds=20)
    assert not slack.messages

    spend("0.01", "<acme>")
    check(seconds=20)
    spend("0.01", "<acme>")
    check(seconds=90)

    [message] = slack.messages
    assert "1 spending cap reached 80%." in message
    assert "$0.08 spent of the monthly cap of $0.10 for customer &lt;acme&gt;" in message
    assert len(preview_rule(rule=Rule.objects.get(name="spending cap")).hits) == 1


def test_an_alert_fires_once_for_each_subject_that_is_refused(check, slack, admin_client):
    import_module("observability.alerts.migrations.0004_shipped_cap_rule").add_rule(apps, None)
    cap("metadata", metadata_key="customer", limit="0")
    assert is_refused(metadata={"customer": "tester"}, purpose="eval")
    for _ in range(2):
        assert is_refused(metadata={"customer": "<acme>"})
        check(seconds=90)

    [message] = slack.messages
    assert "1 spending cap refused jobs." in message
    assert "refused by the daily cap of $0.00 for customer &lt;acme&gt;" in message
    page = admin_client.get(reverse("admin:alerts_alert_change", args=[Alert.objects.get().pk]))
    assert "for customer &lt;acme&gt;" in page.text
    assert len(preview_rule(rule=Rule.objects.get(name="spending cap")).hits) == 1


def test_a_job_that_a_cap_stopped_is_no_costly_job(check):
    by_cap, by_budget, plain = JobFactory.create_batch(3, completed=True, cost_budget_exceeded=True)
    Allowance.objects.create(job=by_cap, lease=uuid4(), limit_usd=0, cap="the daily cap")
    Allowance.objects.create(job=by_budget, lease=uuid4(), limit_usd="0.20")

    check(seconds=20)

    hits = Alert.objects.get(name="costly job").hits.all()
    assert {hit.job_id for hit in hits} == {by_budget.pk, plain.pk}
    assert all("ran into its budget" in hit.text for hit in hits)
