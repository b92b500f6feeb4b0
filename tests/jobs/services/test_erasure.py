"""Erasing an app user. Their identity is a marker, and so is all that they say."""

from datetime import timedelta
from decimal import Decimal
from importlib import import_module
from uuid import uuid4

import pytest
from django.db import connection
from django.db.models import Sum
from django.urls import reverse
from django.utils import timezone
from langgraph.types import StateUpdate
from rest_framework.test import APIClient

from evals.datasets.from_jobs import origin_of
from evals.datasets.services import add_job
from evals.models import Example, Suggestion
from jobs.errors import Conflict, LimitReached
from jobs.graphs.stores import open_store
from jobs.models import Action, Assistant, Cron, Guest, Job, StoreItem, Thread
from jobs.models.store_item import APP_ACCOUNT, APP_SCOPE
from jobs.outbox.models import Webhook, WebhookEvent
from jobs.review.models import ReviewRule
from jobs.services import retention
from jobs.services.assistants import create_assistant, update_assistant, use_version
from jobs.services.crons import update_cron
from jobs.services.erasure import erase_app_user
from jobs.services.permissions import SYSTEM
from jobs.services.state import edit_state, read_state, refreshed
from jobs.services.threads import (
    copy_thread,
    create_thread,
    delete_thread,
    duplicate_thread,
    update_thread,
)
from jobs.storage.queue import get_queue
from observability.alerts.checks import check_rules
from observability.alerts.models import Hit, Kind, Rule
from observability.ledger.models import Entry
from tests.jobs.costs.test_caps import cap
from tests.jobs.review.test_holds import MANIFEST as DOUBTFUL
from tests.jobs.services.test_thread_retention import age, leftovers
from tests.jobs.storage.test_queue import make_cron, signed_in
from tests.support.factories import JobFactory, enter_in_ledger
from tests.support.protocol import say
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


@pytest.mark.parametrize("by_earlier_release", [False, True])
def test_an_example_from_a_thread_that_was_pruned_goes_too(settings, turn, by_earlier_release):
    settings.AGENTOPS_KEEP_UNUSED_THREADS_DAYS = 400
    context = {} if by_earlier_release else {"user_id": "someone"}
    for name in ("markann", "markbob"):
        thread, _ = create_thread(caller=signed_in(name))
        add_job(job=says(turn, thread, signed_in(name), name, context=context), name="kept")
    Thread.objects.update(updated_at=age(401))
    retention.prune()
    assert not Job.objects.exists()
    if by_earlier_release:
        Thread.objects.all().delete()

    erase_app_user(identity="markann", caller=SYSTEM)

    assert leftovers(["markann", "markbob"]).keys() == {"markbob"}
    Example.objects.get().delete()
    retention.prune()
    assert leftovers(["markbob"]) == {}


@pytest.mark.parametrize("is_pruned", [False, True])
def test_a_suggestion_that_was_drafted_from_their_turn_goes_too(turn, is_pruned):
    thread, _ = create_thread(caller=(ann := signed_in("markann")))
    drafted = {"origins": [origin_of(says(turn, thread, ann, "marktea"))], "based_on": 1}
    Suggestion.objects.create(
        assistant=Assistant.objects.first(), instructions="marktea", **drafted
    )
    if is_pruned:
        Thread.objects.update(updated_at=age(401))
        retention.prune()
        assert not Job.objects.exists()

    erase_app_user(identity="markann", caller=SYSTEM)

    assert leftovers(["markann", "marktea"]) == {}


def guest_of(thread, name="markann"):
    caller = signed_in(name)
    caller.shared_rows.add(thread)
    return caller


def says(turn, thread, caller, word, **request):
    return turn(fresh(thread), "notes", caller=caller, input={"notes": [word]}, **request)


def fresh(thread):
    return Thread.objects.get(pk=thread.pk)


def copy_for(caller, thread):
    return copy_thread(caller=caller, thread_id=thread.pk, metadata={}, copy_id=uuid4(), ttl=None)


def in_valkey(word):
    redis = get_queue("default").connection
    return any(word in str(redis.xrange(key)) for key in redis.scan_iter(_type="stream"))


@pytest.mark.parametrize("way", ["run", "answer", "edit", "edit of an earlier state"])
def test_anothers_thread_and_its_copy_go_back_to_before_they_spoke(turn, way):
    bob, word = signed_in("bob"), "marktea " * 500
    thread, _ = create_thread(caller=bob, metadata={"team": "a"})
    first, ann = says(turn, thread, bob, "hello"), guest_of(thread)
    update_thread(caller=ann, thread_id=thread.pk, metadata={"team": "a", "title": "marktitle"})
    second = turn(fresh(thread), "ask", caller=bob, input={"notes": ["again"]})
    at = {"checkpoint_id": first.checkpoint_id} if "earlier" in way else None
    before = read_state(caller=bob, thread=fresh(thread), at=at).values
    if way == "run":
        says(turn, thread, ann, word, context={"tone": word}, stream_mode=["values"])
        assert in_valkey("marktea")
    elif way == "answer":
        turn(fresh(thread), "ask", caller=ann, command={"resume": word})
    else:
        steps = [[StateUpdate({"notes": [word]}, "one")]]
        edit_state(caller=ann, thread=fresh(thread), steps=steps, at=at)
    add_job(job=says(turn, thread, bob, "thanks", stream_mode=["values"]), name="kept")
    queued = says(turn, thread, bob, "more", to_its_end=False)
    copy = copy_for(guest_of(thread, "cy"), thread)
    assert {"evals_example", "jobs_piece"} <= tables_holding("marktea")

    had = erase_app_user(identity="markann", caller=SYSTEM, shared="erase")

    assert {(row.id, row.is_cut_back) for row in had.shared} == {(thread.pk, True), (copy.pk, True)}
    assert leftovers(["markann", "marktea", "marktitle"]) == {} and not in_valkey("marktea")
    assert set(thread.jobs.all()) == {first, second, queued}
    assert fresh(thread).metadata["team"] == "a"
    for each in (thread, copy):
        assert refreshed(bob, fresh(each)).values == before
    assert says(turn, thread, bob, "on").output["notes"] == [*before["notes"], "on", "one", "two"]


@pytest.mark.parametrize("maker", ["markann", "bob"])
@pytest.mark.parametrize("text", ["marktea", "marktea, and ask me"], ids=["held", "asking"])
def test_a_draft_that_is_kept_back_goes_too(turn, settings, maker, text):
    settings.AGENTOPS_GRAPHS = DOUBTFUL
    thread, _ = create_thread(caller=(owner := signed_in(maker)))
    turn(thread, "doubtful", caller=owner, input=say("Hello"))
    ReviewRule.objects.create(name="Doubtful", below_confidence=0.5, hold=True)
    assert turn(fresh(thread), "doubtful", caller=guest_of(thread), input=say(text)).is_kept_back

    erase_app_user(identity="markann", caller=SYSTEM, shared="erase")

    assert leftovers(["markann", "marktea"]) == {}
    if maker == "bob":
        assert (fresh(thread).draft_id, fresh(thread).review_status) == (None, "")
        again = turn(fresh(thread), "doubtful", caller=owner, input=say("Are you sure?"))
        assert len(again.output["messages"]) == 4


def test_copies_of_their_thread_go_and_a_thread_that_they_only_copied_stays(turn):
    ann, bob = signed_in("markann"), signed_in("bob")
    (hers, _), (his, _) = create_thread(caller=ann), create_thread(caller=bob)
    says(turn, hers, ann, "marktea")
    kept = says(turn, his, bob, "coffee")
    Action.objects.create(job=kept, kind="answered", actor="markann")
    copy, _ = copy_for(guest_of(hers, "bob"), hers), copy_for(guest_of(his), his)
    says(turn, copy, bob, "mine now")
    copy_for(guest_of(copy, "cy"), copy)
    delete_thread(caller=bob, thread=copy)

    erase_app_user(identity="markann", caller=SYSTEM, shared="erase")

    assert leftovers(["markann", "marktea"]) == {}
    assert (Thread.objects.get(deleted_at=None), Job.objects.get()) == (his, kept)


def test_a_new_thread_under_the_id_of_one_in_which_they_spoke_stays_whole(turn):
    bob = signed_in("bob")
    thread, _ = create_thread(caller=bob)
    says(turn, thread, guest_of(thread), "marktea"), says(turn, thread, bob, "thanks")
    delete_thread(caller=bob, thread=thread)
    create_thread(caller=bob, thread_id=thread.pk)
    kept = says(turn, thread, bob, "anew")

    erase_app_user(identity="markann", caller=SYSTEM, shared="erase")

    assert leftovers(["markann", "marktea"]) == {}
    assert Job.objects.get() == kept
    assert read_state(caller=bob, thread=fresh(thread)).values == kept.output


def test_the_upgrade_finds_who_has_spoken_in_anothers_thread(turn):
    bob = signed_in("bob")
    thread, _ = create_thread(caller=bob)
    turn(thread, "ask", caller=bob, input={"notes": ["hello"]})
    before = read_state(caller=bob, thread=fresh(thread)).values
    turn(fresh(thread), "ask", caller=guest_of(thread), command={"resume": "marktea"})
    for caller in (guest_of(thread), bob, guest_of(thread)):
        says(turn, thread, caller, "marktea")
    Guest.objects.all().delete()
    connection.cursor().execute(import_module("jobs.migrations.0023_find_guests").FIND_GUESTS)

    erase_app_user(identity="markann", caller=SYSTEM, shared="erase")

    assert leftovers(["markann", "marktea"]) == {}
    assert refreshed(bob, fresh(thread)).values == before


def test_other_peoples_data_goes_only_once_an_admin_has_said_so(turn, admin_user):
    def erase(**body):
        return admins.post("/app-users/erase", {"identity": "markann"} | body, format="json")

    admins, ann, bob = APIClient(), signed_in("markann"), signed_in("bob")
    admins.force_authenticate(admin_user)
    his, hers, private = (create_thread(caller=each)[0] for each in (bob, ann, ann))
    says(turn, private, ann, "marksecret"), says(turn, his, guest_of(his), "marktea")
    bobs = {says(turn, each, guest_of(each, "bob"), "thanks") for each in (his, his, hers)}
    assistant = create_assistant(caller=ann, graph="notes", name="marktea")
    Cron.objects.filter(pk=make_cron(bob).pk).update(assistant=assistant)
    state = read_state(caller=bob, thread=fresh(his)).values

    listed, refusal = erase(dry_run=True).json()["shared"], erase()

    assert [list(row.values()) for row in listed] == [
        ["thread", str(his.pk), True, 2, 0],
        ["thread", str(hers.pk), False, 1, 0],
        ["assistant", str(assistant.pk), False, 0, 1],
    ]
    assert refusal.status_code == 409 and "3 of their turns" in refusal.text
    assert Job.objects.count() == 5

    went = erase(shared="keep").json()
    assert (went["threads"], went["assistants"], went["shared"]) == (1, 0, listed)
    assert set(Job.objects.all()) == bobs and leftovers(["marksecret"]) == {}
    assert read_state(caller=bob, thread=fresh(his)).values == state and Cron.objects.exists()

    assert erase(shared="erase").json()["shared"] == listed
    assert leftovers(["markann", "marktea"]) == {}


def test_their_changes_to_anothers_assistant_are_undone_and_its_makers_stay(turn):
    bob, context = signed_in("bob"), {"tone": "dry", "model": "a"}
    assistant = create_assistant(caller=bob, graph="notes", name="Mine", context=context)
    ann, key = guest_of(assistant), {"assistant_id": assistant.pk}
    update_assistant(caller=bob, name="Dropped", **key)
    use_version(caller=bob, version=1, **key)
    update_assistant(caller=ann, context=context | {"tone": "marktea"}, **key)
    update_assistant(caller=ann, name="marktitle", metadata={"by": "markann"}, **key)
    update_assistant(caller=bob, context={"tone": "marktea", "model": "b"}, **key)

    assert erase_app_user(identity="markann", caller=SYSTEM).changes == 2

    assert leftovers(["markann", "marktea", "marktitle"]) == {}
    kept = Assistant.objects.get(pk=assistant.pk)
    assert (kept.version, kept.name, kept.context) == (5, "Mine", {"tone": "dry", "model": "b"})


@pytest.mark.parametrize("editors", [["markann"], ["markann", "bob"]])
def test_a_cron_that_they_changed_with_another_is_shared(turn, editors):
    cron = make_cron(signed_in("bob"))
    for name in editors:
        payload = {"input": {"notes": ["marktea"]}}
        update_cron(caller=guest_of(cron, name), cron_id=cron.pk, payload=payload)

    with pytest.raises(Conflict, match="crons: 1"):
        erase_app_user(identity="markann", caller=SYSTEM)
    erase_app_user(identity="markann", caller=SYSTEM, shared="keep")
    assert Cron.objects.get().enabled == (editors[-1] == "bob")
    erase_app_user(identity="markann", caller=SYSTEM, shared="erase")
    assert leftovers(["markann", "marktea"]) == {}


def test_unassigned_items_go_if_their_namespace_names_no_other_user(db):
    create_thread(caller=signed_in("bob"))
    for namespace in ("ann.facts.", "facts.ann.", "bob.friends.ann.", "joann.facts."):
        StoreItem.objects.create(scope="app", namespace=namespace, key="k", value={})

    assert erase_app_user(identity="ann", caller=SYSTEM).store_items == 2
    assert {item.namespace for item in StoreItem.objects.all()} == {
        "bob.friends.ann.",
        "joann.facts.",
    }


def test_what_the_app_has_made_for_them_goes_too(turn):
    app = signed_in(APP_ACCOUNT)
    for name, word in (("markann", "marktea"), ("markbob", "markcoffee")):
        owned, deleted = (
            create_thread(caller=app, metadata={key: name})[0] for key in ("owner", "user_id")
        )
        says(turn, owned, app, word), says(turn, owned, guest_of(owned, name), word)
        says(turn, deleted, app, word)
        delete_thread(caller=app, thread=deleted)
        turn(None, "notes", caller=app, input={"notes": [word]}, metadata={"user_id": name})
    before = leftovers(["markbob", "markcoffee"])

    erase_app_user(identity="markann", caller=SYSTEM)

    assert leftovers(["markann", "marktea"]) == {}
    assert leftovers(["markbob", "markcoffee"]) == before


def test_what_the_app_has_made_for_two_people_goes_only_if_that_is_asked_for(turn):
    app, both = signed_in(APP_ACCOUNT), {"owner": "ann", "user_id": "bob"}
    bobs, visited, anns = (
        create_thread(caller=app, metadata=metadata)[0]
        for metadata in (both, {"owner": "ann"}, {"owner": "ann", "user_id": None})
    )
    said = {"caller": app, "input": {"notes": []}}
    kept = {
        turn(bobs, "notes", **said),
        turn(visited, "notes", **said, metadata={"user_id": "bob"}),
        turn(None, "notes", **said, metadata=both),
    }
    turn(anns, "notes", **said, metadata={"user_id": "ann"})

    with pytest.raises(Conflict, match="threads: 2, jobs: 1"):
        erase_app_user(identity="ann", caller=SYSTEM)
    assert erase_app_user(identity="ann", caller=SYSTEM, shared="keep").jobs == 1
    assert set(Job.objects.all()) == kept
    erase_app_user(identity="ann", caller=SYSTEM, shared="erase")
    assert not Job.objects.exists()


@pytest.mark.parametrize("identity", ["ann@example.com", "0b1f6c1e-7a52-4c0e-9d53-2f6a1c9be001"])
def test_a_namespace_that_can_only_be_a_persons_goes_with_no_question(db, identity):
    open_store(APP_SCOPE).put(("notes", identity), "k", {})

    assert erase_app_user(identity=identity, caller=SYSTEM).store_items == 1
    assert not StoreItem.objects.exists()


def test_a_user_who_is_named_like_a_namespace_of_the_app_does_not_take_it_along(admin_client):
    open_store(APP_SCOPE).put(("settings", "mail"), "k", {})
    create_thread(caller=signed_in("settings"))

    with pytest.raises(Conflict, match="namespaces: 1"):
        erase_app_user(identity="settings", caller=SYSTEM)
    assert "settings/mail" in admin_client.post(PAGE, {"identity": "settings"}).text
    erase_app_user(identity="settings", caller=SYSTEM, shared="keep")

    assert (Thread.objects.count(), StoreItem.objects.count()) == (0, 1)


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


def test_the_console_asks_before_it_erases_what_is_shared(turn, admin_client):
    bob = signed_in("bob")
    thread, _ = create_thread(caller=bob)
    says(turn, thread, guest_of(thread), "marktea")
    thanks = says(turn, thread, bob, "thanks")

    # As from a page that was opened before they spoke there.
    page = admin_client.post(PAGE, {"identity": "markann", "confirm": ""}).text
    assert "1 of their turns" in page and str(thread.pk) in page and Job.objects.count() == 2
    page = admin_client.post(PAGE, {"identity": "markann", "confirm": "keep"}).text
    assert "were kept" in page and Job.objects.get() == thanks
    admin_client.post(PAGE, {"identity": "markann", "confirm": "erase"})
    assert leftovers(["markann", "marktea"]) == {}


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
