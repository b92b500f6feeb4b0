import asyncio
import json
from importlib import import_module
from io import StringIO

import pytest
from django.core.management import call_command
from django.db import connection

from agentops_site.management.commands import serve
from jobs.errors import Forbidden, InvalidInput
from jobs.graphs.stores import open_store
from jobs.models import StoreItem, Thread, store_scope
from jobs.services.store_items import items_of

SHARED = [{"namespace": ["docs"]}, {"namespace": ["docs", "wiki"], "write": True}]


@pytest.fixture(autouse=True)
def manifest(db, tmp_path, settings):
    def write(shared):
        (tmp_path / "m.json").write_text(json.dumps({"graphs": {}, "store": {"shared": shared}}))
        settings.AGENTOPS_GRAPHS = str(tmp_path / "m.json")

    write(SHARED)
    return write


def store_of(identity, **options):
    return open_store(store_scope(None, identity), **options)


def keys(store):
    return sorted(item.key for item in store.search((), limit=100))


def assign(*arguments):
    call_command("assign_items", *arguments, stdout=(out := StringIO()))
    return out.getvalue()


def stored_before_the_upgrade(**namespaces):
    for key, namespace in namespaces.items():
        StoreItem.objects.create(scope="app", namespace=namespace, key=key, value={"is": "old"})


def test_each_app_user_has_a_store_of_their_own():
    ann, bob = store_of("ann"), store_of("bob" * 2000)
    ann.put(("memories",), "drink", {"is": "tea"})

    assert (keys(bob), bob.list_namespaces(), bob.get(("memories",), "drink")) == ([], [], None)
    bob.put(("memories",), "drink", {"is": "coffee"})
    bob.delete(("memories",), "drink")
    assert ann.get(("memories",), "drink").value == {"is": "tea"}


def test_all_read_a_shared_namespace_and_only_an_admin_writes_unless_it_says_so(
    admin_user, member, manifest
):
    ann, bob = store_of("ann"), store_of("bob")
    open_store(store_scope(admin_user.pk, "")).put(("docs", "faq"), "hours", {})
    ann.put(("docs", "wiki"), "tip", {})
    ann.put(("docs2",), "private", {})

    assert keys(bob) == ["hours", "tip"]
    for store in (bob, open_store(store_scope(member.pk, "")), open_store("eval:1")):
        with pytest.raises(Forbidden, match="read-only"):
            store.put(("docs", "faq"), "hours", {})
        with pytest.raises(Forbidden, match="read-only"):
            store.delete(("docs", "faq"), "hours")
    assert sorted(item.key for item in items_of("ann")) == ["private", "tip"]
    assert not items_of("bob").exists()
    manifest([])
    assert keys(store_of("bob")) == []


def test_an_eval_reads_what_is_shared_and_changes_none_of_it():
    ann, evaluated = store_of("ann"), open_store("eval:1")
    ann.put(("docs", "wiki"), "tip", {"by": "ann"})
    assert keys(evaluated) == ["tip"]

    evaluated.put(("docs", "wiki"), "tip", {"by": "eval"})
    assert evaluated.get(("docs", "wiki"), "tip").value == {"by": "eval"}
    evaluated.delete(("docs", "wiki"), "tip")

    assert ann.get(("docs", "wiki"), "tip").value == {"by": "ann"}


def test_the_stores_of_all_app_users_act_as_one_and_hold_nobody_elses_items(member):
    ann, bob = (store_of(name, of_all_app_users=True) for name in ("ann", "bob"))
    open_store(store_scope(member.pk, "")).put(("team",), "members", {})
    stored_before_the_upgrade(old="team.")

    ann.put(("team",), "plan", {"by": "ann"})
    bob.put(("team",), "plan", {"by": "bob"})

    assert [item.value for item in ann.search(())] == [{"by": "bob"}]


@pytest.mark.django_db(transaction=True)
def test_a_label_may_be_an_email_address():
    store, namespace = store_of("a.b@example.com"), ("a.b@example.com", "facts")

    asyncio.run(store.aput(namespace=namespace, key="k", value={}))

    assert store.get(namespace, "k").namespace == namespace
    assert store.list_namespaces(prefix=namespace[:1]) == [namespace]
    assert store.search(("a",)) == []


def test_the_upgrade_gives_an_item_to_the_one_known_identity_in_its_namespace():
    for name in ("ann", "Zoë", ""):
        Thread.objects.create(app_user=name)
    stored_before_the_upgrade(
        first="ann.facts.", later="memories.Zoë.", both="ann.Zoë.", none="memories.", part="anna."
    )

    with connection.cursor() as cursor:
        cursor.execute(import_module("jobs.migrations.0014_store_of_each_app_user").ASSIGN_ITEMS)

    assert (keys(store_of("ann")), keys(store_of("Zoë"))) == (["first"], ["later"])
    assert "Without an owner: 3" in assign()


def test_the_start_says_how_many_items_have_no_owner_and_is_silent_if_none():
    command = serve.Command(stderr=(said := StringIO()))
    command._report_unassigned_items()
    assert said.getvalue() == ""

    stored_before_the_upgrade(one="memories.", two="memories.")
    command._report_unassigned_items()

    assert "can read: 2. `agentops assign_items`" in said.getvalue()


def test_one_command_assigns_or_shares_the_rest_and_replaces_nothing():
    stored_before_the_upgrade(
        faq="docs.", mine="memories.", newer="memories.", carls="users.carl.", short="users."
    )
    store_of("ann").put(("memories",), "newer", {"is": "new"})

    with pytest.raises(InvalidInput, match=r"store\.shared"):
        assign("memories", "--share")
    assert "Shared: 1" in assign("--share")
    assert "Assigned: 1" in assign("memories", "--to", "ann")
    assert "Assigned: 1" in assign("users", "--by-label", "2")

    assert keys(store_of("ann")) == ["faq", "mine", "newer"]
    assert keys(store_of("carl")) == ["carls", "faq"]
    assert store_of("ann").get(("memories",), "newer").value == {"is": "new"}
    assert assign().split("\n")[:2] == ["Without an owner: 2", "        1  ['memories']"]
