"""Holding and withdrawing answers, in this process. test_holds_served.py has real ones."""

import time
from datetime import timedelta
from pathlib import Path

import pytest
from django.utils import timezone

from agentops_site.access.roles import Role
from evals.drafts import judge_drafts
from evals.scorers import judge_call
from jobs.agent_server.replies import run_values
from jobs.graphs.run_config import JOB_HEADER, signed_id
from jobs.mcp.results import standing_of
from jobs.messages import conversation_in
from jobs.messages.approvals import MAY_HAVE_RUN
from jobs.models import Draft, Job, Thread
from jobs.outbox.models import Message
from jobs.review import example
from jobs.review.holding import end_overdue_holds, take_score
from jobs.review.models import ReviewItem, ReviewRule
from jobs.runtime import attempt
from jobs.runtime.held_callees import HeldCallees, held_callees
from jobs.runtime.inline import run_here
from jobs.services.holds import forget_events, kept_events
from jobs.services.permissions import SYSTEM
from jobs.services.retention import erase_job
from jobs.signals import job_publishing
from jobs.storage.leases import claim, end_attempt
from tests.support import graphs, protocol
from tests.support.graphs.doubtful import DRAFT, MARKER, SOUND
from tests.support.tables import tables_holding
from tests.support.waiting import wait_until

MANIFEST = str(Path(graphs.__file__).with_name("doubtful.json"))
WILL_GET_BACK = "A colleague will get back to you."


class Chat:
    """A member's thread, through the protocol, and a reviewer."""

    def __init__(self, api, reviewer, graph="doubtful"):
        self.api, self.reviewer, self.graph = api, reviewer, graph
        self.path = f"/threads/{self.post('/threads')['thread_id']}"

    def post(self, path, **body):
        reply = self.api.post(path, body, format="json")
        assert reply.status_code < 300, reply.content
        return reply.json() if reply.content else None

    def start(self, text=None, **body):
        body |= {"input": protocol.say(text)} if text else {}
        return self.post(f"{self.path}/runs", assistant_id=self.graph, **body)["run_id"]

    def say(self, text=None, **body):
        return run_here(self.start(text, **body))

    def decide(self, job, verdict, **body):
        item = job.review_items.get(verdict="")
        body["verdict"] = verdict
        reply = self.reviewer.post(f"/reviews/{item.pk}/decide", body, format="json")
        assert reply.status_code == 200, reply.content
        job.refresh_from_db()
        return reply.json()

    def get(self, path=""):
        return self.api.get(self.path + path).json()

    def job(self, job):
        return self.api.get(f"/jobs/{job.pk}").json()

    @property
    def said(self):
        values = self.get("/state")["values"]
        assert values == self.get()["values"]
        return [each.text for each in conversation_in(values) or ()]

    def shows_draft(self):
        paths = [self.path + each for each in ("", "/state?subgraphs=true", "/history?limit=99")]
        for job in Job.objects.all():
            paths += [f"/jobs/{job.pk}", f"/jobs/{job.pk}/trace"]
        return any(MARKER in self.api.get(path).text for path in paths)


@pytest.fixture
def chat(run, settings, api, api_as):
    settings.AGENTOPS_GRAPHS = MANIFEST
    return Chat(api, api_as("rita", Role.REVIEWER))


@pytest.fixture
def rule(chat):
    body = {"name": "Doubtful", "below_confidence": 0.5, "hold": True}
    return ReviewRule.objects.get(
        pk=chat.reviewer.post("/reviews/rules", body, format="json").json()["id"]
    )


@pytest.fixture
def published():
    outputs = []

    def note(job, **kwargs):
        outputs.append((job.pk, job.served_output))

    job_publishing.connect(note)
    yield outputs
    job_publishing.disconnect(note)


def change(rule, **fields):
    ReviewRule.objects.filter(pk=rule.pk).update(**fields)


def test_a_rejected_reply_is_withdrawn_and_an_approval_restores_it(chat):
    job = chat.say("Refund?")
    assert chat.get()["review_status"] == chat.get(f"/runs/{job.pk}")["review_status"] == "pending"

    chat.decide(job, "rejected")

    shown = chat.job(job)
    assert shown["output"] is None
    assert shown["original_output"]["notes"] == DRAFT
    assert chat.said == ["Refund?", shown["notice"]]
    assert chat.get()["review_status"] == "rejected"

    chat.post(f"/jobs/{job.pk}/review")
    assert chat.job(job)["output"] is None
    chat.decide(job, "approved")
    assert chat.said == ["Refund?", DRAFT]
    assert chat.job(job)["output"]["notes"] == DRAFT


def test_a_thread_shows_the_review_status_of_its_latest_turn_only(chat):
    first = chat.say("Refund?")
    chat.say("Are you sure?")

    chat.decide(first, "rejected")

    assert chat.get()["review_status"] is None
    assert chat.said == ["Refund?", DRAFT, "Are you sure?", SOUND]


def test_a_held_turn_waits_and_later_turns_wait_behind_it(chat, rule, published):
    job, later = chat.say("Refund?"), chat.start("Are you sure?")

    shown = chat.job(job)
    assert (shown["status"], shown["hold"], shown["output"]) == ("waiting", "held", None)
    assert chat.get(f"/runs/{job.pk}")["status"] == "pending"
    assert (chat.get()["status"], chat.get()["review_status"]) == ("busy", "pending")
    assert chat.said == ["Refund?"]
    assert not (chat.shows_draft() or published or Job.objects.get(pk=later).lane)
    assert MARKER in chat.reviewer.get("/reviews").text

    chat.decide(job, "approved")

    assert published == [(job.pk, job.output)]
    assert chat.said == ["Refund?", DRAFT]
    assert MARKER in chat.api.get(f"/jobs/{job.pk}/trace").text
    assert not ReviewItem.objects.filter(verdict="").exists()
    assert run_here(later).hold == "released"
    assert chat.said == ["Refund?", DRAFT, "Are you sure?", SOUND]


@pytest.mark.parametrize(
    "graph", ["doubtful", "appending_counter", "replacing_counter", "delta_counter"]
)
def test_the_conversation_goes_on_from_a_correction_and_from_a_rejection(chat, rule, graph):
    change(rule, below_confidence=None)
    chat.graph = graph

    chat.decide(first := chat.say("One"), "corrected", reply="No refund.")
    chat.decide(second := chat.say("Two"), "rejected")

    said = ["No refund.", "Two", WILL_GET_BACK]
    # That graph takes each input in place of its whole conversation.
    assert chat.said == (said[1:] if graph == "replacing_counter" else ["One", *said])
    assert chat.get("/state")["next"] == []
    assert chat.get()["status"] == "idle"
    assert conversation_in(chat.job(first)["output"])[-1].text == "No refund."
    assert (chat.job(second)["output"], chat.job(second)["notice"]) == (None, WILL_GET_BACK)
    assert not chat.shows_draft()


def test_a_correction_delivers_the_other_keys_that_the_reviewer_changed(chat, rule):
    job = chat.say("Refund?")
    output = job.original_output | {"confidence": 1}
    output["messages"][-1]["content"] = "No refund."

    decided = chat.decide(job, "corrected", output=output)

    assert chat.get()["values"]["confidence"] == 1
    assert decided["job"]["original_output"]["notes"] == DRAFT
    chat.post(f"/jobs/{job.pk}/feedback", positive=False)
    chat.decide(job, "corrected", reply="Still none.")
    assert chat.said == ["Refund?", "Still none."]
    assert not chat.shows_draft()


@pytest.mark.parametrize("graph", ["doubtful", "scored"])
def test_a_job_with_no_thread_is_held_too(chat, rule, run, graph, published):
    jobs = [run(graph, protocol.say("Refund?")) for _ in range(3)]
    fixed = {"reply": "None."} if graph == "doubtful" else {"output": {"answer": "None."}}

    chat.decide(jobs[0], "corrected", **fixed)
    chat.decide(jobs[1], "rejected")

    assert "None." in str(chat.job(jobs[0])["output"])
    assert not chat.shows_draft()
    assert MARKER not in str(published)
    chat.decide(jobs[2], "approved")
    assert MARKER in str(chat.job(jobs[2])["output"])


@pytest.mark.parametrize("text", ["Refund?", "Refund? You may ask."])
def test_a_rerun_is_the_same_job_and_the_draft_keeps_a_record(chat, rule, text, published):
    job = chat.say(text)
    if "ask" in text:
        job = chat.say(command={"resume": "A7"})
    published.clear()

    decided = chat.decide(job, "rerun", guidance="Be sure.", input=protocol.say("Refund?"))

    assert (job.status, decided["rerun_job"], published) == ("queued", str(job.pk), [])
    record = Job.objects.get(pk=decided["job"]["id"])
    assert (record.review_status, record.summary.nodes_executed > 0) == ("rerun", True)
    assert run_here(job.pk).status == "completed"
    assert (chat.said[-2:], len(chat.said)) == (["Refund?", SOUND], 3)
    assert [pk for pk, _ in published] == [job.pk]
    assert not chat.shows_draft()


def test_a_job_is_erased_with_the_drafts_that_were_rerun(chat, rule, run):
    other, job = run("echo"), run("doubtful", protocol.say("Refund?"))
    for verdict in ("rerun", "rerun", "approved"):
        chat.decide(job, verdict)
        run_here(job.pk)

    erase_job(job_id=job.pk, caller=SYSTEM)

    assert (list(Job.objects.all()), tables_holding(MARKER)) == ([other], set())


@pytest.mark.parametrize("at_deadline", ["withhold", "release"])
def test_the_deadline_ends_the_wait_and_leaves_the_item_in_the_queue(chat, rule, at_deadline):
    change(rule, at_deadline=at_deadline, message="Later.")
    job = chat.say("Refund?")
    rule.delete()
    end_overdue_holds()
    assert chat.job(job)["status"] == "waiting"

    ReviewItem.objects.update(deadline=timezone.now())
    end_overdue_holds()

    is_released = at_deadline == "release"
    assert chat.said == ["Refund?", DRAFT if is_released else "Later."]
    assert chat.shows_draft() == is_released
    assert job.actions.get().kind == ("released" if is_released else "withheld")
    assert "deadline" in job.review_items.get(verdict="", is_holding=False).reasons
    chat.decide(job, "approved")
    assert chat.said == ["Refund?", DRAFT]
    assert chat.job(job)["output"]["notes"] == DRAFT


def test_a_question_shows_only_its_payload_and_its_turn_is_held_at_the_end(chat, rule):
    asked = chat.say("You may ask.")

    state = chat.get("/state")
    assert [each["value"] for each in state["tasks"][0]["interrupts"]] == ["Which order?"]
    assert (state["next"], chat.get()["status"]) == (["check"], "interrupted")
    assert chat.post(f"{chat.path}/copy")["interrupts"] == {}
    assert chat.api.post(f"{chat.path}/state", {"values": {}}, format="json").status_code == 409
    assert not chat.shows_draft()

    job = chat.say(command={"resume": "A7"}, checkpoint=state["checkpoint"])

    assert (job.hold, chat.get("/state")["interrupts"], chat.get()["interrupts"]) == (
        "held",
        [],
        {},
    )
    assert not chat.shows_draft()
    chat.decide(job, "approved")
    assert chat.said == ["You may ask.", DRAFT]
    assert MARKER in chat.api.get(f"/jobs/{asked.pk}/trace").text


def test_an_owner_cannot_raise_the_confidence_of_a_draft(chat, rule):
    chat.say("Refund?", interrupt_before=["check"])

    assert chat.say(command={"update": {"confidence": 1}}).hold == "held"


def test_a_graph_with_no_rule_cannot_finish_anothers_draft(chat, rule):
    change(rule, graph="doubtful")
    chat.say("You may ask.")
    chat.graph = "counter"

    assert chat.say(command={"goto": "reply"}).status == "completed"
    assert not chat.shows_draft()


def test_a_stateless_run_and_a_graph_with_no_messages_get_the_verdict(chat, rule):
    for graph, verdict, given, values in (
        ("doubtful", "corrected", {"reply": "None."}, "None."),
        ("scored", "corrected", {"output": {"answer": "None."}}, "{'answer': 'None.'}"),
        ("scored", "rejected", {}, str({"__notice__": WILL_GET_BACK})),
    ):
        run = chat.post("/runs", assistant_id=graph, input=protocol.say("Refund?"))
        chat.decide(job := run_here(run["run_id"]), verdict, **given)

        assert values in str(run_values(job, Thread.objects.get(pk=job.thread_id)))
    assert not chat.shows_draft()


def test_a_new_message_drops_a_draft_that_stopped_also_once_the_rule_is_gone(chat, rule):
    chat.say("You may ask.")
    chat.say("Never mind.", interrupt_before=["check"])
    chat.say("Go on.", interrupt_before=["check"])
    rule.delete()

    assert chat.say("Are you sure?").hold == ""
    assert chat.said == ["You may ask.", "Never mind.", "Go on.", "Are you sure?", SOUND]
    assert not chat.shows_draft()


def test_a_draft_goes_on_after_its_rule_is_gone(chat, rule):
    chat.say("You may ask.")
    rule.delete()

    assert chat.say(command={"resume": "A7"}).hold == "released"
    assert chat.said == ["You may ask.", DRAFT]


def test_a_rule_that_comes_in_mid_turn_holds_the_rest_of_it(chat, refunds, settings):
    settings.AGENTOPS_GRAPHS, chat.graph, refunds.AMOUNTS = MANIFEST, "support", (1,)
    chat.say("Refund")
    ReviewRule.objects.create(name="Refunds", tool="refund", hold=True)

    job = chat.say(command={"resume": {"decisions": [{"type": "approve"}]}})
    chat.decide(job, "corrected", reply="Paid.")

    assert chat.said[-1] == "Paid."
    # The model refuses a conversation in which a call has no result.
    assert chat.say("Never mind").status == "completed"


@pytest.mark.parametrize("on_thread", [True, False])
@pytest.mark.parametrize("word", ["fail", "broke"])
def test_a_turn_that_fails_keeps_its_words_back(chat, rule, run, tmp_path, word, on_thread):
    config = {"configurable": {"gate": str(tmp_path / "gate")}}
    job = (
        chat.say(word, config=config)
        if on_thread
        else run("doubtful", protocol.say(word), config=config)
    )

    assert job.status == "failed"
    assert not chat.shows_draft()
    assert MARKER in job.error_traceback or word == "broke"

    (tmp_path / "gate").touch()
    if word == "broke":
        job = run_here(chat.post(f"/jobs/{job.pk}/continue")["id"])
    else:
        job = chat.say() if on_thread else run_here(chat.post(f"/jobs/{job.pk}/replay")["id"])
    assert (job.hold, chat.shows_draft()) == ("held", False)
    chat.decide(job, "corrected", reply="No.")
    assert [each.text for each in conversation_in(job.served_output)] == [word, "No."]


@pytest.mark.parametrize("how", ["cancel", "interrupt", "rollback"])
def test_a_held_turn_that_is_cancelled_leaves_the_queue_and_cannot_be_taken_up(chat, rule, how):
    job = chat.say("Refund?")

    if how == "cancel":
        chat.post(f"{chat.path}/runs/{job.pk}/cancel")
        assert chat.say().spans.filter(name="write").exists()
    else:
        chat.say("Are you sure?", multitask_strategy=how)
        assert chat.said == [*["Refund?"] * (how == "interrupt"), "Are you sure?", SOUND]

    assert (chat.job(job)["status"], job.review_items.exists()) == ("cancelled", False)
    assert not chat.shows_draft()


def test_a_regenerated_reply_does_not_release_the_one_that_was_rejected(chat, rule):
    rejected = chat.say("Refund?")
    opening = chat.get("/state")["checkpoint"]
    chat.decide(rejected, "rejected")

    chat.decide(chat.say(checkpoint=opening), "corrected", reply="None.")
    assert chat.said == ["Refund?", "None."]
    assert not chat.shows_draft()

    chat.decide(chat.say(checkpoint=opening), "approved")
    assert MARKER not in chat.api.get(f"/jobs/{rejected.pk}/trace").text


def test_a_long_draft_outlives_a_sweep_and_goes_with_its_thread(chat, rule):
    job = chat.say("Refund? " * 100)
    chat.decide(job, "rejected")

    assert Draft.objects.get(job=job).output["notes"] == DRAFT
    assert not {"checkpoints", "checkpoint_blobs", "checkpoint_writes"} & tables_holding(MARKER)
    chat.say("You may ask.")
    erase_job(job_id=job.pk, caller=SYSTEM)
    assert not (tables_holding(MARKER) or Thread.objects.exists())


@pytest.mark.parametrize(("mark", "hold"), [(5, "released"), (2, "held"), ("none", "held")])
def test_the_judge_scores_a_draft_before_it_is_released(chat, rule, judge, mark, hold):
    change(rule, below_confidence=None, below_score=3)
    judge.mark = mark
    job = chat.say("Refund?")
    assert (job.status, job.hold, job.review_status) == ("waiting", "scoring", "")

    judge_drafts()

    assert chat.job(job)["hold"] == hold
    assert MARKER in str(judge.requests)
    if hold == "held":
        chat.decide(job, "rerun")
        judge.mark = 5
        run_here(job.pk)
        judge_drafts()
        assert chat.job(job)["hold"] == "released"


def test_a_judge_that_thaws_after_a_rerun_does_not_release_the_new_draft(
    chat, rule, judge, monkeypatch
):
    change(rule, below_confidence=None, below_score=3)
    job, ask = chat.say("Refund?"), judge_call.ask_judge

    def ask_after_a_freeze(*args, **named):
        Draft.objects.update(held_at=timezone.now() - timedelta(minutes=3))
        end_overdue_holds()
        chat.decide(job, "rerun")
        return ask(*args, **named)

    with monkeypatch.context() as frozen:
        frozen.setattr(judge_call, "ask_judge", ask_after_a_freeze)
        judge.mark = 5
        judge_drafts()
    judge.mark = 1
    run_here(job.pk)
    judge_drafts()

    assert chat.job(job)["hold"] == "held"


def test_a_drafts_labels_are_found_only_once_it_is_released(chat, rule):
    job = chat.say("Refund?")
    job.spans.update(tags=[MARKER], metadata={"claim": MARKER})

    def found():
        queries = ({name: MARKER} for name in ("q", "tag", "metadata.claim"))
        return [len(chat.api.get("/jobs", each).json()["results"]) for each in queries]

    assert found() == [0, 0, 0]
    chat.decide(job, "approved")
    assert found() == [1, 1, 1]


def test_a_parents_wait_for_review_is_not_counted_after_a_crash(chat, rule):
    parent, child = claim(chat.start("Refund?")), Chat(chat.api, chat.reviewer).say("Refund?")
    Job.objects.filter(pk=child.pk).update(options={"called_by": str(parent.pk)})
    callees, began = HeldCallees(), parent.claimed_at

    def is_excused():
        parent.refresh_from_db()
        return callees.keep_waiting(parent.pk) and parent.claimed_at > began

    wait_until(is_excused)

    now = timezone.now()
    assert end_attempt(parent, now)["run_seconds"] <= (now - began).total_seconds() - 1


def test_a_job_with_no_child_does_not_look_for_held_ones(run_step, monkeypatch):
    asked = []
    monkeypatch.setattr(held_callees, "keep_waiting", asked.append)
    monkeypatch.setattr(attempt, "WATCH_SECONDS", 0.01)

    job = run_step(lambda: time.sleep(0.1), "1")

    assert (job.status, asked) == ("completed", [])


def test_a_released_answers_events_are_kept_as_long_as_a_streams(chat, rule):
    job = chat.say("Refund?", stream_mode=["values"])
    chat.decide(job, "approved")
    forget_events()
    assert kept_events(job)

    Job.objects.update(finished_at=timezone.now() - timedelta(minutes=3))
    forget_events()

    assert kept_events(job) == []


def test_no_score_means_held(chat, rule, settings, run):
    change(rule, below_score=3)
    assert run("scored").hold == "held"

    settings.AGENTOPS_JUDGE_MODEL = "openai:gpt-4o-mini"
    job = run("scored")
    Draft.objects.update(held_at=timezone.now() - timedelta(minutes=3))
    end_overdue_holds()
    assert chat.job(job)["hold"] == "held"

    first = Job.objects.get(pk=job.pk)
    chat.decide(job, "rerun")
    run_here(job.pk)
    take_score(scored=first, score=5, detail="Late, and of the draft before.")
    assert chat.job(job)["hold"] == "scoring"


def test_an_mcp_call_waits_and_then_gets_the_rules_message(chat, rule):
    job = chat.say("Refund?")
    assert standing_of(job).is_waiting

    chat.decide(job, "rejected")

    assert standing_of(job).result["content"][0]["text"] == WILL_GET_BACK


def test_the_example_is_a_held_conversation(chat, settings, member):
    settings.AGENTOPS_BUILT_IN_GRAPHS = [settings.AGENTOPS_EXAMPLE_GRAPH]

    for _ in range(2):
        example.SPEC.run_examples(member)

    job = run_here(Job.objects.get().pk)
    assert (job.hold, job.purpose) == ("held", "example")


def test_a_thumbs_down_holds_nothing(chat, rule):
    job = chat.say("Are you sure?")

    chat.post(f"/jobs/{job.pk}/feedback", positive=False)

    assert not job.review_items.get().is_holding
    assert chat.job(job)["output"]["notes"] == SOUND


def test_reviewers_are_told_and_find_held_items_first(chat, rule, run, settings, reviewer_client):
    settings.SLACK_WEBHOOK_URL = "http://127.0.0.1:9/slack"
    chat.post(f"/jobs/{run('echo').pk}/review")
    job = chat.say("Refund?")
    item = job.review_items.get()
    page = f"/admin/review/reviewitem/{item.pk}/change/"

    assert Message.objects.get(channel="slack").payload["link"].endswith(page)
    assert "outbox_message" not in tables_holding(MARKER)
    first = chat.reviewer.get("/reviews?limit=1").json()
    assert [each["id"] for each in first["results"]] == [item.pk]
    assert [each["is_holding"] for each in chat.reviewer.get(first["next"]).json()["results"]] == [
        False
    ]
    assert chat.reviewer.post("/reviews/next").json()["id"] == item.pk
    assert reviewer_client.get("/admin/review/reviewitem/").text.count(page) == 1
    assert "Held for review" in reviewer_client.get("/admin/").text
    for path in (
        page,
        f"/admin/jobs/job/{job.pk}/change/",
        f"/admin/jobs/thread/{job.thread_id}/change/",
    ):
        assert DRAFT in reviewer_client.get(path).text


def test_the_form_says_what_a_rule_would_have_held(chat, run, reviewer_client):
    run("scored"), run("echo")
    Job.objects.filter(pk=run("scored").pk).update(is_imported=True)

    form = reviewer_client.get("/admin/review/reviewrule/add/").text
    query = {"below_confidence": 0.5, "hold": "on", "percent": 100}
    trial = reviewer_client.get("/admin/review/reviewrule/trial/", query).text

    assert "cannot undo what a tool did" in form
    assert "held 1 of 2 completed jobs" in trial


def test_a_rule_keeps_a_tools_approval_for_reviewers(chat, refunds, settings, reviewer_client):
    settings.AGENTOPS_GRAPHS, chat.graph = MANIFEST, "support"
    ReviewRule.objects.create(name="Refunds", tool="refund", reviewers_approve=True, hold=True)
    job = chat.say("Refund")
    answer = (f"/jobs/{job.pk}/answer", {"answer": "approve"})

    assert chat.api.post(*answer, format="json").status_code == 403
    assert str(job.pk) in reviewer_client.get("/admin/review/reviewitem/").text
    assert chat.reviewer.post(*answer, format="json").status_code == 204
    assert refunds.paid() == [1]


def test_a_rerun_warns_that_an_approved_tool_of_the_dropped_draft_may_have_run(
    chat, refunds, settings
):
    settings.AGENTOPS_GRAPHS, chat.graph, refunds.AMOUNTS = MANIFEST, "support", (1,)
    ReviewRule.objects.create(name="Refunds", tool="refund", hold=True)
    asked = chat.say("Refund")
    job = chat.say(command={"resume": {"decisions": [{"type": "approve"}]}})

    chat.decide(job, "rerun")

    assert MAY_HAVE_RUN not in str(asked.questions.get().value)
    assert MAY_HAVE_RUN in str(run_here(job.pk).questions.get().value)
    assert refunds.paid() == [1]


def test_rules_have_an_api_for_reviewers(graphs, api, api_as):
    rita, omar = (api_as(name, Role.REVIEWER) for name in ("rita", "omar"))
    body = {"name": "Doubtful", "graph": "echo", "below_confidence": 0.4, "hold": True}

    made = rita.post("/reviews/rules", body, format="json")

    assert (made.status_code, made.json() | body) == (201, made.json())
    assert [each | {"warning": ""} for each in omar.get("/reviews/rules").json()] == [made.json()]
    path = f"/reviews/rules/{made.json()['id']}"
    changed = rita.patch(path, {"hold": False, "tool": "refnud"}, format="json").json()
    assert (changed["below_confidence"], '"refnud"' in changed["warning"]) == (0.4, True)
    refused = [api.get("/reviews/rules"), api.post("/reviews/rules", body), omar.delete(path)]
    assert {each.status_code for each in refused} == {403}
    for bad in (
        {"graph": "nope"},
        {"hodl": True},
        {"below_confidence": 50},
        {"below_confidence": "nan"},
        {"message": ""},
        {"below_score": 3, "hold": False},
    ):
        reply = rita.post("/reviews/rules", body | bad, format="json")
        assert (reply.status_code, next(iter(bad)) in reply.text) == (400, True)
    assert rita.delete(path).status_code == 204


def test_no_filter_of_threads_tells_what_a_draft_says(chat, rule):
    before = timezone.now().isoformat()
    job = chat.say("Refund?")
    assert job.is_under_review
    reply = {"messages": [{"content": DRAFT}]}
    filters = [
        {"metadata_any": [{"graph_id": "doubtful"}]},
        {"exclude_metadata": {"a": 1}},
        {"state_updated_after": before, "created_before": "2999-01-01T00:00:00"},
    ]
    extract = {"last": "values.messages[-1].content"}

    for each in filters:
        [found] = chat.post("/threads/search", extract=extract, **each)
        assert MARKER not in str(found) and found["extracted"] == {"last": "Refund?"}
        assert chat.post("/threads/count", values=reply, **each) == 0
    chat.decide(job, "approved")
    assert [chat.post("/threads/count", values=reply, **each) for each in filters] == [1] * 3


def test_a_draft_cannot_write_to_a_thread_that_its_owner_reads(chat, rule):
    def as_draft(path, **body):
        reply = chat.api.post(path, body, format="json", headers={JOB_HEADER: signed_id(job)})
        return reply.status_code, "holds the answers of 'doubtful'" in reply.text

    other = Chat(chat.api, chat.reviewer)
    other.say("Are you sure?")
    job = chat.say("Refund?")
    run = {"assistant_id": "doubtful", "input": protocol.say(DRAFT)}

    assert {
        as_draft(f"{chat.path}/runs", **run),
        as_draft(f"{other.path}/runs", **run),
        as_draft(f"{other.path}/runs", assistant_id="doubtful", command={"update": run["input"]}),
        as_draft(f"{other.path}/runs/crons", schedule="0 0 * * *", **run),
        as_draft(f"{other.path}/state", values=run["input"]),
    } == {(403, True)}
    # As a graph asks for its conversation to be read afterwards.
    assert as_draft(f"{chat.path}/runs", **run | {"input": {"messages": []}}) == (200, False)
    assert MARKER not in str([each.get(path) for each in (chat, other) for path in ("", "/runs")])


def test_a_draft_can_stop_a_threads_cron_but_not_change_its_input(chat, rule):
    run = {"assistant_id": "doubtful", "input": protocol.say("Any news?")}
    cron = chat.post(f"{chat.path}/runs/crons", schedule="0 0 * * *", **run)
    path, headers = f"/runs/crons/{cron['cron_id']}", {JOB_HEADER: signed_id(chat.say("Refund?"))}

    stopped, changed = (
        chat.api.patch(path, body, format="json", headers=headers)
        for body in ({"enabled": False}, {"input": protocol.say(DRAFT)})
    )

    assert (stopped.json()["enabled"], changed.status_code) == (False, 403)
