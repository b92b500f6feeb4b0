"""Erasing an app user. Their identity is a marker, and so is all that they say."""

from datetime import timedelta
from decimal import Decimal

import pytest
from django.db.models import Sum
from django.urls import reverse
from django.utils import timezone
from rest_framework.test import APIClient

from evals.datasets.services import add_job
from evals.models import Example
from jobs.errors import LimitReached
from jobs.graphs.stores import open_store
from jobs.models import Action, Job, StoreItem, Thread
from jobs.outbox.models import Webhook, WebhookEvent
from jobs.services import retention
from jobs.services.assistants import create_assistant
from jobs.services.erasure import erase_app_user
from jobs.services.permissions import SYSTEM
from jobs.services.threads import create_thread, delete_thread, duplicate_thread
from observability.alerts.checks import check_rules
from observability.alerts.models import Hit, Kind, Rule
from observability.ledger.models import Entry
from tests.jobs.costs.test_caps import cap
from tests.jobs.services.test_thread_retention import age, leftovers
from tests.jobs.storage.test_queue import make_cron, signed_in
from tests.support.factories import JobFactory, enter_in_ledger
from tests.support.tables import tables_holding

PAGE = reverse("admin:jobs_thread_erase_app_user")


def leave_everything(turn, identity, word):
    caller, said = signed_in(identity), {"input": {"notes": [word]}, "metadata": {"note": word}}
    kept, deleted = (create_thread(caller=caller, metadata={"t": word})[0] for _ in range(2))
    add_job(job=turn(kept, "notes", caller=caller, **said), name="kept")
    duplicate_thread(Thread.objects.get(pk=kept.pk))
    turn(kept, "ask", caller=caller, **said)
    for _ in range(2):
        turn(kept, "notes", caller=caller, to_its_end=False, **said)
    turn(deleted, "notes", caller=caller, **said)
    delete_thread(caller=caller, thread=deleted)
    turn(None, "notes", caller=caller, **said)
    create_assistant(caller=caller, graph="notes", name=word)
    make_cron(caller), make_cron(caller, kept)
    open_store(caller.store_scope).put(("memories",), "drink", {"text": word})
    StoreItem.objects.create(
        scope="shared", written_by=caller.store_scope, namespace="kb.", key=word, value={}
    )


def test_nothing_of_them_is_left_in_any_table_and_all_of_another_is(turn):
    Webhook.objects.create(url="http://127.0.0.1:9/", events=list(WebhookEvent.values))
    leave_everything(turn, "markann@example.com", "marktea")
    leave_everything(turn, "markbob@example.com", "markcoffee")
    before = leftovers(["markbob", "markcoffee"])

    had = erase_app_user(identity="markann@example.com", caller=SYSTEM)

    assert (had.threads, had.jobs, had.assistants, had.crons, had.store_items) == (4, 6, 1, 2, 2)
    assert leftovers(["markann", "marktea"]) == {}
    assert leftovers(["markbob", "markcoffee"]) == before
    assert Job.objects.filter(status="queued").count() == 2
    assert erase_app_user(identity="markann@example.com", caller=SYSTEM).is_empty


def test_their_spend_stays_under_no_name_in_the_ledger_the_caps_and_the_alerts(turn, monkeypatch):
    name = 'mark"änn"'
    cap("app_user")
    rule = Rule.objects.create(name="caps", kind=Kind.SPENDING_CAP, threshold=80)
    rule.webhooks.add(Webhook.objects.create(url="http://127.0.0.1:9/", events=[]))
    JobFactory(owner=None, app_user=name, completed=True, running_cost_usd=Decimal(1))
    enter_in_ledger()
    with pytest.raises(LimitReached):
        turn(None, "notes", caller=signed_in(name), input={})
    check_rules()
    Hit.objects.update(found_at=timezone.now() - timedelta(minutes=1))
    check_rules()
    assert {"alerts_hit", "outbox_message", "costs_caprefusal"} <= tables_holding("mark%änn")

    erase_app_user(identity=name, caller=SYSTEM)

    assert leftovers(["mark%änn"]) == {}
    assert Entry.objects.aggregate(cost=Sum("nanodollars"))["cost"] == 10**9
    with pytest.raises(LimitReached):
        turn(None, "notes", caller=signed_in(name), input={})


def test_an_example_from_a_thread_that_was_pruned_goes_too(turn):
    for name in ("markann", "markbob"):
        thread, _ = create_thread(caller=signed_in(name))
        add_job(job=turn(thread, "notes", caller=signed_in(name), input={"notes": []}), name="kept")
    Thread.objects.update(updated_at=age(401))
    retention.prune()
    assert not Job.objects.exists()

    erase_app_user(identity="markann", caller=SYSTEM)

    assert leftovers(["markann", "markbob"]) == {"markbob": {"evals_example"}}
    assert Example.objects.count() == 1


def test_anothers_thread_in_which_they_spoke_stays_and_is_named(db):
    thread, _ = create_thread(caller=signed_in("bob"))
    bobs, _ = (
        JobFactory(owner=None, app_user=name, thread=thread, completed=True)
        for name in ("bob", "markann")
    )
    Action.objects.create(job=bobs, kind="answered", actor="markann")

    had = erase_app_user(identity="markann", caller=SYSTEM)

    assert had.shared_threads == [thread.pk]
    assert list(Thread.objects.get(deleted_at=None).jobs.all()) == [bobs]
    assert leftovers(["markann"]) == {}


def test_unassigned_items_go_if_their_namespace_names_no_other_user(db):
    create_thread(caller=signed_in("bob"))
    for namespace in ("ann.facts.", "facts.ann.", "bob.friends.ann.", "joann.facts."):
        StoreItem.objects.create(scope="app", namespace=namespace, key="k", value={})

    assert erase_app_user(identity="ann", caller=SYSTEM).store_items == 2
    assert {item.namespace for item in StoreItem.objects.all()} == {
        "bob.friends.ann.",
        "joann.facts.",
    }


def test_only_an_admin_erases_and_only_someone_who_is_named(api, admin_user, reviewer, client):
    JobFactory(completed=True), create_thread(caller=signed_in("a/b"))
    admins = APIClient()
    admins.force_authenticate(admin_user)
    client.force_login(reviewer)

    assert api.post("/app-users/erase", {"identity": "a/b"}, format="json").status_code == 403
    assert client.post(PAGE, {"identity": "a/b", "confirm": ""}).status_code == 403
    for identity in ("", None, "a\x00"):
        reply = admins.post("/app-users/erase", {"identity": identity}, format="json")
        assert reply.status_code == 400
    reply = admins.post("/app-users/erase", {"identity": "a/b"}, format="json")
    assert (reply.json()["threads"], Thread.objects.count(), Job.objects.count()) == (1, 0, 1)


def test_the_console_shows_what_would_go_before_it_erases(admin_client):
    create_thread(caller=signed_in("markann"))

    assert "Nothing is stored" in admin_client.post(PAGE, {"identity": "Markann"}).text
    assert "<dt>Threads</dt><dd>1</dd>" in admin_client.post(PAGE, {"identity": "markann"}).text
    assert Thread.objects.exists()
    page = admin_client.post(PAGE, {"identity": "markann", "confirm": ""})

    assert "The app user is erased." in page.text and "What was erased" in page.text
    assert leftovers(["markann"]) == {}


def test_a_run_that_is_at_work_is_cancelled(app_user, new_user, gate):
    user, admin = app_user(), new_user(is_admin=True)
    thread_id = user.thread()
    for _ in range(2):
        user.sdk.runs.create(thread_id, "slow_notes", input=gate.input)
    gate.wait_for("waiting")

    assert user.http.post("/app-users/erase", json={"identity": user.name}).status_code == 401
    reply = admin.http.post("/app-users/erase", json={"identity": user.name})
    gate.open()

    assert (reply.status_code, reply.json()["jobs"]) == (200, 2)
    assert user.sdk.threads.search() == []
    assert admin.http.get("/jobs", params={"app_user": user.name}).json()["results"] == []
    assert user.sdk.runs.wait(None, "notes", input={"notes": []})["notes"] == ["one", "two"]
