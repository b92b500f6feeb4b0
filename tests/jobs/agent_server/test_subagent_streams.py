"""The modes `tools` and `lifecycle`, and a stream of one namespace."""

import re

import pytest

from jobs.agent_server.selection import Selection
from jobs.runtime.run_events import RunEvents
from tests.support.factories import JobFactory
from tests.support.protocol import data_of, refused, say

MODES = {"stream_mode": ["tools", "lifecycle", "values"], "stream_subgraphs": True}
both_ways = pytest.mark.parametrize("graph", ["manager", "blocking_manager"])


def story(parts):
    """Of each event: its mode, how deep its graph is, and what it tells."""
    return [
        (part.event.partition("|")[0], part.event.count("|"), part.data.get("event"))
        for part in parts
    ]


def of_mode(parts, mode):
    return [part.data for part in parts if part.event.partition("|")[0] == mode]


@both_ways
def test_tools_and_subagents_are_told_of_in_order(me, graph):
    parts = list(me.sdk.runs.stream(None, graph, input=say("a7"), **MODES))

    assert story(parts)[3:] == [
        ("tools", 0, "on_tool_start"),
        ("lifecycle", 1, "started"),
        *[("values", 1, None)] * 2,
        ("tools", 1, "on_tool_start"),
        ("tools", 1, "on_tool_event"),
        ("tools", 1, "on_tool_end"),
        ("values", 1, None),
        ("lifecycle", 1, "completed"),
        ("tools", 0, "on_tool_end"),
        ("values", 0, None),
        ("end", 0, None),
    ]
    inner = parts[5].event.partition("|")[2]
    assert parts[4].event == f"lifecycle|{inner}"
    assert parts[4].data == {"event": "started", "namespace": [inner], "tool_call_id": "task-a7"}
    start, progress, end = data_of(parts, f"tools|{inner}")
    call = {"name": "look_up", "toolCallId": "look_up-a7"}
    assert start == {"event": "on_tool_start", "input": {"order": "a7"}, **call}
    assert progress == {"event": "on_tool_event", "data": {"read": "half"}, **call}
    assert (end["output"]["content"], end["name"]) == ("a7 is shipped", "look_up")


@both_ways
def test_a_failure_is_told_with_its_secrets_masked(me, graph):
    secret = "a plain phrase that opens the shop"
    given = {"input": say("fail"), "context": {"shop_token": secret}}

    parts = list(me.sdk.runs.stream(None, graph, **given, **MODES))

    failed = of_mode(parts, "lifecycle")[-1]
    assert (failed["event"], failed["error"]["error"]) == ("failed", "LookupError")
    errors = [each["error"] for each in of_mode(parts, "tools") if "error" in each]
    assert errors == [f"LookupError: {failed['error']['message']}"] * 2
    assert "refused" in errors[0] and secret not in str(parts)
    assert [part.event for part in parts[-2:]] == ["error", "end"]
    assert parts[-1].data == {"run_id": parts[0].data["run_id"], "status": "error"}


@both_ways
def test_a_subagent_that_asks_has_not_failed_and_goes_on_in_its_namespace(me, graph):
    thread = me.thread()

    asking = list(me.sdk.runs.stream(thread, graph, input=say("ask"), **MODES))
    answered = list(me.sdk.runs.stream(thread, graph, command={"resume": "a7"}, **MODES))

    told = of_mode(asking + answered, "lifecycle")
    assert [each["event"] for each in told] == ["started", "interrupted", "started", "completed"]
    assert len({(*each["namespace"], each["tool_call_id"]) for each in told}) == 1
    assert "on_tool_error" not in str(asking)
    assert asking[-1].data["status"] == "success"


def test_lifecycle_needs_no_other_mode_and_brings_none(me):
    stream = me.sdk.runs.stream(me.thread(), "nested_ask", input={}, stream_mode="lifecycle")
    parts = list(stream)
    custom = list(me.sdk.runs.stream(None, "slow_notes", input={}, stream_mode="lifecycle"))

    assert story(parts)[1:-1] == [("lifecycle", 1, "started"), ("lifecycle", 1, "interrupted")]
    assert "tool_call_id" not in parts[1].data
    assert [part.event for part in custom] == ["metadata", "end"]


def test_each_subagent_has_a_stream_of_its_own(me):
    thread = me.thread()
    only_root = {"params": {"namespace": ""}, **MODES}

    root = list(me.sdk.runs.stream(thread, "manager", input=say("a7 b8"), **only_root))

    assert {(mode, depth) for mode, depth, _ in story(root) if depth} == {("lifecycle", 1)}
    places = {each["tool_call_id"]: each["namespace"] for each in of_mode(root, "lifecycle")}
    path = f"/threads/{thread}/runs/{root[0].data['run_id']}/stream"
    query = {"namespace": "|".join(places["task-b8"]), "stream_mode": "tools"}
    own = me.http.get(path, params=query, headers={"Last-Event-ID": "-1"})
    assert "b8 is shipped" in own.text and not re.search(r"\ba7\b", own.text)
    assert "AgentOps-Ignored" not in own.headers
    assert me.http.get(own.headers["Location"], headers={"Last-Event-ID": "-1"}).text == own.text
    with refused(422, "namespace"):
        me.http.get(path, params={"namespace": [""] * 101}).raise_for_status()


@pytest.mark.parametrize(
    ("namespace", "has", "lacks"),
    [
        ("", "values values|a:1 messages/partial lifecycle|tools:1|tools:2", "values|a:1|tools:2"),
        ("tools:1", "values|tools:1 tools|tools:1|a:2 lifecycle|tools:1|tools:2", "values"),
        ("tools:1", "metadata", "values|tools:12 values|tools:1|tools:2 lifecycle|tools:1"),
    ],
)
def test_a_namespace_has_its_subgraphs_and_not_its_subagents(namespace, has, lacks):
    selection = Selection(namespaces=[namespace])

    assert list(filter(selection.has, f"{has} {lacks}".split())) == has.split()


def test_a_run_in_other_modes_gets_no_callback(db):
    job = JobFactory(options={"stream_mode": ["values", "messages-tuple"]})
    job.claimed_at = job.created_at

    events = RunEvents(job)

    assert (events.callbacks, sorted(events.modes)) == ([], ["messages", "values"])
