from decimal import Decimal

import pytest

from agentops_site.access.roles import Role
from jobs.messages import conversation_in, last_question, last_reply
from jobs.models import Job, Thread
from jobs.review.intake import send_to_review
from jobs.review.services import decide
from jobs.runtime.inline import run_here
from jobs.services.permissions import Caller
from jobs.services.questions import answer_question
from jobs.services.state import read_history
from tests.fakes.openai import Reply
from tests.support.graphs import MANIFEST
from tests.support.pages import submit, visible_text


def review_page(job):
    return f"/admin/review/reviewitem/{send_to_review(job_id=job.pk).pk}/change/"


def texts(value):
    return [message.text for message in conversation_in(value)]


def correct(job, user, reply):
    decide(
        item_id=send_to_review(job_id=job.pk).pk,
        caller=Caller(user),
        verdict="corrected",
        reply=reply,
    )


@pytest.mark.parametrize("graph", ["support", "support_per_call"])
def test_the_next_turn_goes_on_from_a_corrected_reply(
    reviewer_client, say, member, openai_server, graph
):
    openai_server.script("In 90 days.")
    job = say(graph, "When?")
    path = review_page(job)

    assert "The thread goes on from your text" in reviewer_client.get(path).text
    submit(reviewer_client, path, "Save the correction", {"Reply": "In 30 days."})
    thread = Thread.objects.get()
    say(job, "Thanks")

    sent = [message["content"] for message in openai_server.ledger[-1].request["messages"]]
    assert sent == ["When?", "In 30 days.", "Thanks"]
    assert thread.status == "idle"
    history = read_history(caller=Caller(member), thread=thread, limit=50)
    assert "In 90 days." in [m.text for state in history for m in state.values["messages"]]
    job.refresh_from_db()
    job.output["messages"][-1]["content"] = "In 30 days."
    assert job.corrected_output == job.output
    assert job.actions.get(kind="edited").actor == "rita"


@pytest.mark.parametrize(
    "graph", ["counter", "appending_counter", "replacing_counter", "delta_counter"]
)
def test_a_reply_is_replaced_whatever_the_reducer_and_however_often(say, reviewer, graph):
    job = say(graph, "Hi")

    correct(job, reviewer, "Hello.")
    correct(job, reviewer, "Hello again.")

    assert texts(Thread.objects.get().values) == ["Hi", "Hello again."]


def test_correcting_an_earlier_turn_changes_only_the_record(reviewer_client, say):
    first = say("counter", "One")
    say(first, "Two")
    path = review_page(first)

    assert "Only the record changes, since the thread has gone on" in reviewer_client.get(path).text
    submit(reviewer_client, path, "Save the correction", {"Reply": "Better."})

    assert last_reply(Job.objects.get(pk=first.pk).served_output) == "Better."
    assert texts(Thread.objects.get().values) == ["One", "Reply 1.", "Two", "Reply 2."]


def test_a_turn_of_a_graph_that_is_gone_can_still_be_corrected(say, reviewer, settings):
    job = say("counter", "Hi")
    settings.AGENTOPS_GRAPHS = MANIFEST

    correct(job, reviewer, "Hello.")

    assert last_reply(Job.objects.get().served_output) == "Hello."


def test_a_correction_does_not_drop_a_pending_approval(say, reviewer, openai_server):
    openai_server.script(Reply("I will.", tool_calls=[("refund", {"order": "A", "amount": 1})]))
    job = say("support", "Refund A")

    correct(job, reviewer, "I shall.")

    assert Thread.objects.get().status == "interrupted"
    assert job.questions.get().closed_at is None


def test_the_api_corrects_a_reply_by_its_text(api_as, say):
    item = send_to_review(job_id=say("counter", "Hi").pk)

    body = {"verdict": "corrected", "reply": "Hello."}
    response = api_as("rita", Role.REVIEWER).post(f"/reviews/{item.pk}/decide", body, format="json")

    assert last_reply(response.json()["job"]["output"]) == "Hello."
    assert last_reply(Thread.objects.get().values) == "Hello."


def test_the_api_corrects_a_turns_tool_calls_alone(api_as, say):
    item, api = send_to_review(job_id=say("counter", "Hi").pk), api_as("rita", Role.REVIEWER)

    *refused, taken = (
        api.post(
            f"/reviews/{item.pk}/decide",
            {"verdict": "corrected", "tool_calls": calls},
            format="json",
        )
        for calls in ([], [{"args": {}}], [{"name": "a", "args": 1}], ["a"], [{"name": "greet"}])
    )

    assert [response.status_code for response in refused] == [400] * 4
    assert taken.json()["tool_calls"] == [{"name": "greet"}]


def test_a_rerun_takes_the_whole_turn_with_guidance_and_its_budget(
    reviewer_client, say, member, run_newest, openai_server
):
    openai_server.script("Hello.", Reply(tool_calls=[("refund", {"order": "A", "amount": 1})]))
    asked = say(say("support", "Hi"), "Refund A")
    Job.objects.filter(pk=asked.pk).update(max_cost_usd=Decimal("0.07"))
    job = run_here(answer_question(job_id=asked.pk, answer="approve", caller=Caller(member)).pk)
    path = review_page(job)

    assert "These tools ran, and may run again: refund" in visible_text(reviewer_client.get(path))
    typed = {"Guidance": "Ask for the receipt.", "The user's message": "Refund B"}
    submit(reviewer_client, path, "Start the rerun", typed)
    rerun = run_newest()

    *before, guidance, question = openai_server.ledger[-1].request["messages"]
    assert [message["content"] for message in before] == ["Hi", "Hello."]
    assert guidance["content"].endswith("Ask for the receipt.")
    assert question["content"] == last_question(rerun.input) == "Refund B"
    assert (rerun.thread_id, rerun.max_cost_usd) == (job.thread_id, Decimal("0.07"))


def test_the_form_says_when_guidance_will_not_reach_the_model(reviewer_client, queued):
    page = reviewer_client.get(f"/admin/review/reviewitem/{queued().pk}/change/").text

    assert "It will not reach the model" in page


def test_other_output_is_corrected_field_by_field(reviewer_client, queued):
    output = {"total": 3990, "note": " as\r\nis ", "tags": ["a"], "paid": {"ok": True}, "x": None}
    item = queued(output=output)

    typed = {"Total": "39.9", "Tags": "a\r\nb", "Ok": "No"}
    submit(reviewer_client, review_page(item.job), "Save the correction", typed)

    changes = {"total": 39.9, "tags": ["a", "b"], "paid": {"ok": False}}
    assert Job.objects.get().corrected_output == output | changes


def test_what_stands_beside_the_messages_is_shown_and_can_be_corrected(reviewer_client, queued):
    output = {"messages": [["user", "Research it"], ["ai", "See the report."]], "report": "Old"}
    path = review_page(queued(input={"topic": "Tides"}, output=output).job)

    assert "Input topic Tides" in visible_text(reviewer_client.get(path))
    submit(reviewer_client, path, "Save the correction", {"Report": "New"})

    assert Job.objects.get().corrected_output == output | {"report": "New"}


def test_a_structured_reply_is_corrected_by_its_fields(reviewer_client, queued):
    output = {"messages": [["user", "How much?"], ["ai", '{"total": 3990, "paid": true}']]}
    path = review_page(queued(output=output).job)

    assert "{" not in visible_text(reviewer_client.get(path)).partition("Why it is here")[2]
    submit(reviewer_client, path, "Save the correction", {"Total": "39.9"})

    assert last_reply(Job.objects.get().corrected_output) == '{"total": 39.9, "paid": true}'
