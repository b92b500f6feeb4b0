"""Stored threads go on, under the assistants, crons, caps and review rules that a release kept."""

import pytest

from tests.support.waiting import wait_until

NEEDS = "threads"
APPROVAL = {"decisions": [{"type": "approve"}]}


@pytest.fixture
def stored(site):
    return site.facts["threads"]


def prompt_ending_in(site, text):
    [prompt] = [
        texts
        for charge in site.model.ledger
        if (texts := [each["content"] for each in charge.request["messages"]])[-1] == text
    ]
    return prompt


def review_reasons(site, job_id):
    items = site.read("reviewer", f"/reviews?job={job_id}")["body"]["results"]
    return [(each["reason"], each["detail"]) for item in items for each in item["reasons"]]


def test_the_long_thread_goes_on_with_all_that_was_said(site, stored):
    thread_id = stored["long"]["thread"]
    state = site.replies[f"talker /threads/{thread_id}/state"]["body"]["values"]
    before = [message["content"] for message in state["messages"]]

    after = site.join("talker", thread_id, site.say("talker", thread_id, "And then?"))

    assert len(before) == 16
    assert after == [*before, "And then?", "A new draft."]
    assert prompt_ending_in(site, "And then?")[1:-1] == before


def test_an_approval_of_the_protocol_runs_its_tool_once_and_meets_the_review_rule(site, stored):
    thread_id = stored["interrupted"]["thread"]
    answer = {"assistant_id": "support", "command": {"resume": APPROVAL}}
    assert site.steps("B-7") == []

    run_id = site.post(f"/threads/{thread_id}/runs", answer, role="talker")["run_id"]

    assert site.join("talker", thread_id, run_id)[-2:] == [
        "Order B-7 is paid back.",
        "A new draft.",
    ]
    assert site.steps("B-7") == ["refund"]
    [(reason, detail)] = review_reasons(site, run_id)
    assert reason == "rule"
    assert "Refunds" in detail


def test_an_approval_of_a_waiting_job_runs_its_tool_once(site, stored):
    job_id = stored["waiting"]["run"]
    assert site.steps("C-9") == []

    site.post(f"/jobs/{job_id}/answer", {"answer": APPROVAL}, role="talker")

    site.wait(job_id, "completed", role="talker")
    again = site.clients["talker"].post(f"/jobs/{job_id}/answer", json={"answer": APPROVAL})
    assert again.status_code == 409
    assert site.steps("C-9") == ["refund"]


def test_the_delayed_run_runs_when_its_time_comes(site, stored):
    thread_id, run_id = stored["delayed"]["thread"], stored["delayed"]["run"]
    assert site.read("talker", f"/jobs/{run_id}")["body"]["status"] == "queued"

    site.stack.sql("UPDATE jobs_job SET start_after = now() WHERE id = %s", [run_id])

    site.wait(run_id, "completed", role="talker")
    assert site.join("talker", thread_id, run_id) == [
        *("Remind me next year.", "An old draft."),
        *("A year has passed.", "A new draft."),
    ]


def test_the_cron_fires_once_with_the_chosen_version_of_its_assistant(site, stored):
    thread_id = stored["cron"]["thread"]

    def runs():
        return site.read("talker", f"/threads/{thread_id}/runs")["body"]

    assert runs() == []

    site.stack.sql("UPDATE jobs_cron SET next_run_at = now() WHERE id = %s", [stored["cron"]["id"]])

    run_id = wait_until(runs)[0]["run_id"]
    assert site.join("talker", thread_id, run_id) == ["It is leap day.", "A new draft."]
    assert prompt_ending_in(site, "It is leap day.")[0] == "Your tone is warm."
    assert len(runs()) == 1


def test_a_customers_cap_counts_the_earlier_spend_with_that_of_an_erased_job(site, stored):
    refusal = site.clients["talker"].post("/jobs", json=stored["capped"]["order"])

    assert refusal.status_code == 429
    assert "$0.007 has been spent" in refusal.text


def test_a_threads_cap_counts_the_earlier_spend(site, stored):
    turn = {"assistant_id": "support", "input": {"messages": [["user", "Three."]]}}

    refusal = site.clients["talker"].post(f"/threads/{stored['capped']['thread']}/runs", json=turn)

    assert refusal.status_code == 429
    assert "$0.0074 has been spent" in refusal.text


def test_an_app_user_reaches_their_rows_and_nobody_elses(site, stored):
    thread_id = stored["of_app_user"]["thread"]

    said = site.join("ann", thread_id, site.say("ann", thread_id, "Who am I?"))

    assert said == ["I am Ann.", "An old draft.", "Who am I?", "A new draft."]
    assert site.read("bob", f"/threads/{thread_id}")["status"] == 404
    assert site.read("ann", f"/threads/{stored['long']['thread']}")["status"] == 404
    drinks = {
        role: site.read(role, "/store/items?namespace=facts&key=drink")["body"]["value"]["text"]
        for role in ("ann", "bob", "talker")
    }
    assert drinks == {"ann": "Likes tea", "bob": "Likes coffee", "talker": "Likes water"}


def test_a_second_review_settles_the_item_that_had_its_first(site, stored):
    item, job = stored["half_reviewed"]["item"], f"/jobs/{stored['half_reviewed']['job']}"
    assert site.read("talker", job)["body"]["review_status"] == "pending"

    site.post(f"/reviews/{item}/decide", {"verdict": "approved"}, role="auditor")

    assert site.read("talker", job)["body"]["review_status"] == "approved"
