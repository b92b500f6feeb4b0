from uuid import uuid4

import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

from jobs.outbox.models import Message, Webhook, new_secret
from jobs.outbox.services import enqueue

pytestmark = pytest.mark.django_db

MESSAGES = "admin:outbox_message_changelist"


@pytest.fixture
def failed():
    enqueue(channel="webhook", key="k1", payload={"title": "<script>x</script>"}, job_id=uuid4())
    Message.objects.update(status="failed", attempts=9, last_error="<b>refused</b>")
    return Message.objects.get()


@pytest.fixture
def form(loopback):
    return {"name": "CI", "url": loopback.url, "secret": new_secret(), "is_active": "on"}


def test_pages_show_errors_and_payloads_as_text_and_count_within_a_bound(admin_client, failed):
    with CaptureQueriesContext(connection) as queries:
        listing = admin_client.get(reverse(MESSAGES), {"channel": "webhook"})
    counts = [q["sql"] for q in queries if "COUNT" in q["sql"] and "outbox_message" in q["sql"]]
    detail = admin_client.get(reverse("admin:outbox_message_change", args=[failed.pk]))

    assert "&lt;b&gt;refused" in listing.text
    assert "&lt;script&gt;x" in detail.text
    assert ["LIMIT" in sql for sql in counts] == [True]


def test_search_takes_a_key_or_a_job_id(admin_client, failed):
    pages = [admin_client.get(reverse(MESSAGES), {"q": q}) for q in ["k1", failed.job_id, "k"]]

    assert [page.context["cl"].result_count for page in pages] == [1, 1, 0]


def test_send_again_queues_a_failed_message(admin_client, failed):
    admin_client.post(reverse(MESSAGES), {"action": "send_again", "_selected_action": failed.pk})

    failed.refresh_from_db()
    assert (failed.status, failed.attempts) == ("pending", 0)


def test_a_viewer_can_neither_resend_nor_read_secrets(client, django_user_model, failed):
    viewer = django_user_model.objects.create_user("viewer", is_staff=True)
    viewer.user_permissions.set(
        Permission.objects.filter(codename__in=["view_message", "view_webhook"])
    )
    client.force_login(viewer)

    client.post(reverse(MESSAGES), {"action": "send_again", "_selected_action": failed.pk})

    assert Message.objects.get().status == "failed"
    assert client.get(reverse("admin:outbox_webhook_changelist")).status_code == 403


def test_an_admin_registers_and_tests_a_webhook(admin_client, form, loopback, deliver):
    listing = reverse("admin:outbox_webhook_changelist")
    admin_client.post(reverse("admin:outbox_webhook_add"), {**form, "events": ["job.waiting"]})
    webhook = Webhook.objects.get()
    loopback.fail(404)

    admin_client.post(listing, {"action": "send_test", "_selected_action": webhook.pk})
    deliver()

    assert webhook.events == ["job.waiting"]
    assert loopback.requests[0].json["type"] == "test"
    assert "answered 404" in admin_client.get(listing).text


@pytest.mark.parametrize(
    "bad", [{"url": "ftp://127.0.0.1"}, {"url": "hooks"}, {"secret": "é"}, {"secret": "whsec_YQ=="}]
)
def test_a_bad_address_or_secret_is_refused(admin_client, form, bad):
    page = admin_client.post(reverse("admin:outbox_webhook_add"), form | bad)

    assert list(page.context["adminform"].form.errors) == list(bad)
