"""Filters, times to live and deleted assistants, in this process."""

from datetime import UTC, datetime, timedelta

import pytest
from django.utils import timezone

from jobs.agent_server.bodies import MOST_PATTERNS
from jobs.errors import NotFound
from jobs.lib.json_input import MOST_FILTER_CHARS
from jobs.models import Assistant, Job, Thread
from jobs.services.permissions import Caller
from jobs.services.runs import start_run


def day(number):
    return datetime(2020, 1, number, tzinfo=UTC)


@pytest.mark.parametrize("has_handler", [False, True])
def test_every_filter_narrows_search_and_count_within_the_users_own(auth, ann, bob, has_handler):
    if has_handler:

        @auth.on.threads
        async def own(ctx, value):
            value.setdefault("metadata", {})["owner"] = value["note"] = ctx.user.identity
            return {"owner": ctx.user.identity}

    made = [{"kind": "a", "org": {"id": 1, "x": 2}}, {"kind": "b"}, {"kind": "c", "old": True}]
    ids = [ann.thread(metadata=metadata) for metadata in made]
    others = bob.thread(metadata=made[0])
    for number, each in enumerate(ids, 1):
        Thread.objects.filter(pk=each).update(
            created_at=day(number), state_updated_at=day(9 - number)
        )
    cases = [
        ({}, [0, 1, 2]),
        ({"ids": []}, []),
        ({"ids": [ids[1], others]}, [1]),
        ({"metadata_any": [{"org": {"id": 1}}, {"kind": "c"}, {"owner": "bob"}]}, [0, 2]),
        ({"metadata_any": [{"org": {"id": 1}}, {"kind": "c"}] + [{"%s": "%"}] * 20}, [0, 2]),
        ({"metadata_any": [{"kind": "a"}, {"kind": "c"}], "metadata": {"old": True}}, [2]),
        ({"exclude_metadata": {"old": True}}, [0, 1]),
        ({"exclude_metadata": {"old": True, "kind": "a"}}, [0, 1, 2]),
        ({"exclude_metadata": [{"old": True}, {"kind": "a"}]}, [1]),
        ({"created_after": day(2)}, [1, 2]),
        ({"created_before": "2020-01-02T00:00:00"}, [0]),
        ({"created_before": "2020-01-02T00:00:00-01:00"}, [0, 1]),
        ({"state_updated_after": day(7)}, [0, 1]),
        ({"state_updated_before": day(7), "unknown": None}, [2]),
    ]

    for body, expected in cases:
        found = ann.post("/threads/search", body | {"sort_order": "asc"})
        assert [ids.index(each["thread_id"]) for each in found] == expected, body
        assert ann.post("/threads/count", body) == len(expected), body


def test_an_unknown_empty_or_huge_filter_is_refused_by_name(ann):
    thread = f"/threads/{ann.thread()}"
    paths = [
        f"/{kind}/{verb}"
        for kind in ("threads", "assistants", "runs/crons")
        for verb in ("search", "count")
    ]
    paths += ["/store/items/search", "/store/namespaces", "/assistants/notes/versions"]
    cases = [(path, "older_than", []) for path in (*paths, f"{thread}/history", "/runs/cancel")]
    large = [{"a": "x" * MOST_FILTER_CHARS}], [{"a": 1}] * (MOST_PATTERNS + 1)
    for name in ("metadata_any", "exclude_metadata"):
        cases += [("/threads/search", name, value) for value in ([], {}, [{}], "a", *large)]

    for path, name, value in [*cases, ("/threads/count", "created_after", "yesterday")]:
        reply = ann.send("POST", path, {name: value})
        assert (reply.status_code, name in reply.json()["detail"]) == (422, True), (path, name)
    assert ann.status("GET", f"{thread}/runs?older_than=1") == 422


def test_the_thread_that_was_used_last_comes_first(ann):
    first, second = ann.thread(), ann.thread()

    ann.run("notes", f"/threads/{first}/runs", input={"notes": []})

    assert [each["thread_id"] for each in ann.post("/threads/search")] == [first, second]


def test_a_failed_run_changes_the_states_time_and_a_read_does_not(ann):
    thread, before = ann.thread(), timezone.now()
    ann.run("fails", f"/threads/{thread}/runs", input={"notes": []})
    between = {"state_updated_after": before, "state_updated_before": timezone.now()}

    assert ann.post("/threads/count", between) == 1
    assert ann.ok("GET", f"/threads/{thread}")["values"] == {"notes": ["one"]}
    assert ann.post("/threads/count", between) == 1


@pytest.mark.parametrize("strategy", ["delete", "keep_latest"])
def test_use_puts_off_pruning_but_not_deletion(ann, strategy):
    ttl = {"ttl": 90, "strategy": strategy}
    path = f"/threads/{ann.thread(ttl=ttl)}"
    # As an earlier release left it: renewed since it was made.
    Thread.objects.update(created_at=day(1), expires_at=timezone.now() + timedelta(minutes=5))
    first = ann.ok("GET", f"{path}?include=ttl")["ttl"]

    ann.run("notes", f"{path}/runs", input={"notes": []})
    ann.post(f"{path}/state", {"values": {"notes": ["edit"]}})
    ann.ok("PATCH", path, {"metadata": {"a": 1}})

    used = ann.ok("GET", f"{path}?include=ttl")["ttl"]
    assert (first["ttl_minutes"], first["strategy"]) == (90, strategy)
    assert (used == first) == (strategy == "delete")
    ann.ok("PATCH", path, {"ttl": ttl})
    assert Thread.objects.get().expires_at > timezone.now() + timedelta(minutes=89)


def test_deleting_an_assistant_cancels_its_runs_and_no_others(ann):
    assistant_id = ann.post("/assistants", {"graph_id": "notes"})["assistant_id"]
    assistant, path = Assistant.objects.get(pk=assistant_id), f"/threads/{ann.thread()}/runs"
    ann.run(assistant_id, path, input={"notes": []})
    for name, delay in ((assistant_id, 0), (assistant_id, 0), (assistant_id, 600), ("notes", 0)):
        ann.post(path, {"assistant_id": name, "input": {"notes": []}, "after_seconds": delay})

    ann.ok("DELETE", f"/assistants/{assistant_id}")

    jobs = Job.objects.order_by("created_at")
    assert [job.status for job in jobs] == ["completed", *["cancelled"] * 3, "queued"]
    assert jobs.last().lane
    with pytest.raises(NotFound):  # A request that had found the assistant before.
        caller = Caller(app_user_details={"identity": ann.name})
        start_run(caller=caller, assistant=assistant, thread=None, request={"input": {}})
