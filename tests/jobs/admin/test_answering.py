import json

import pytest

from jobs.errors import InvalidInput
from jobs.messages import conversation_in, last_reply
from jobs.models import Job
from jobs.runtime.inline import run_here
from jobs.services.breakpoints import read_breakpoint
from jobs.services.permissions import SYSTEM
from jobs.services.questions import answer_question, check_resume
from jobs.storage.checkpoint_history import list_checkpoints
from tests.fakes.openai import Reply
from tests.support.pages import submit, visible_text

REFUND = ("refund", {"order": "A7", "amount": 3990})
ASKED = {"messages": [{"role": "user", "content": "Refund A7"}]}
MODES = ["support", "support_per_call"]


def page_of(job):
    return f"/admin/jobs/job/{job.pk}/change/"


def tool_results(job):
    return [message.text for message in conversation_in(job.output) if message.role == "tool"]


@pytest.fixture
def asking(say, openai_server):
    def ask(graph="support", calls=(REFUND,)):
        openai_server.script(Reply(tool_calls=list(calls)), "Done.")
        return say(graph, "Refund A7")

    return ask


@pytest.mark.parametrize("graph", MODES)
def test_an_approval_offers_just_the_allowed_decisions(reviewer_client, asking, run_newest, graph):
    job = asking(graph)

    text = visible_text(reviewer_client.get(page_of(job)))
    submit(reviewer_client, page_of(job), "Approve")

    assert "order A7 amount 3990 Edit the arguments Reason for rejecting Approve Reject" in text
    assert "Reply instead" not in text and "{" not in text
    assert tool_results(run_newest()) == ['{"refunded": 3990.0, "order": "A7"}']
    assert job.questions.get().answered_by.username == "rita"


@pytest.mark.parametrize("graph", MODES)
def test_an_edit_runs_the_tool_with_the_new_arguments(reviewer_client, asking, run_newest, graph):
    path = page_of(asking(graph))

    approved = submit(reviewer_client, path, "Approve", {"Amount": "39.90"})
    submit(reviewer_client, path, "Run as edited", {"Amount": "39.90"})

    assert "You edited the arguments" in approved.text
    text = visible_text(reviewer_client.get(page_of(run_newest())))
    assert "It ran with order A7 amount 39.9 Result refunded 39.9" in text
    assert "{" not in text


def test_several_calls_each_get_a_decision(reviewer_client, asking, run_newest):
    job = asking(calls=[REFUND, ("refund", {"order": "B2", "amount": 5})])
    first, second = (f"{job.questions.get().pk}-decision{index}" for index in (0, 1))

    half = submit(reviewer_client, page_of(job), "Send the decisions", {first: "approve"})
    typed = {first: "approve", second: "reject", "Reason for rejecting": "Paid already"}
    submit(reviewer_client, page_of(job), "Send the decisions", typed)

    assert (half.status_code, "Choose what to do" in half.text) == (400, True)
    rejected, paid = sorted(tool_results(run_newest()))
    assert rejected.endswith("Paid already") and "A7" in paid


def test_an_answer_that_cannot_fit_is_refused_and_a_word_approves(api, say, run, openai_server):
    openai_server.script(Reply(tool_calls=[REFUND]), "Done.")
    job = run("support", ASKED)
    misfits = {
        "so 1 and not 2": {"decisions": [{"type": "approve"}] * 2},
        "must be approve or edit or reject": {"decisions": [{"type": "respond", "message": "x"}]},
        "needs edited_action": {"decisions": [{"type": "edit"}]},
        "an object such as": "yes please",
    }

    for cause, answer in misfits.items():
        refused = api.post(f"/jobs/{job.pk}/answer", {"answer": answer}, format="json")
        assert (refused.status_code, cause in refused.text) == (400, True)
    api.post(f"/jobs/{job.pk}/answer", {"answer": "Approve"}, format="json")

    assert last_reply(run_here(job.pk).output) == "Done."


def test_a_default_answer_can_be_a_word(say, run, openai_server):
    openai_server.script(Reply(tool_calls=[REFUND]), "Done.")

    job = run("support", ASKED, interactive=False, default_answer="reject")

    assert "rejected" in tool_results(job)[0]


def test_a_resume_is_checked_bare_and_by_id(asking):
    job = asking()
    fitting, interrupt_id = {"decisions": [{"type": "approve"}]}, job.questions.get().interrupt_id

    for resume in (fitting, {interrupt_id: fitting}):
        check_resume(job.thread_id, resume)
    for resume in ({"decisions": []}, {interrupt_id: {"decisions": []}}):
        with pytest.raises(InvalidInput, match="one decision for each"):
            check_resume(job.thread_id, resume)


def test_an_agent_inbox_question_gets_its_own_kind_of_answer(reviewer_client, say, run_newest):
    path = page_of(say("inbox", {}))

    assert "Edit the arguments" not in reviewer_client.get(path).text
    assert submit(reviewer_client, path, "Reply instead").status_code == 400
    submit(reviewer_client, path, "Reply instead", {"Reply in place of the tool": "Not today"})

    assert run_newest().output == {"answer": {"type": "response", "args": "Not today"}}


def test_a_response_schema_makes_a_form(reviewer_client, say, run_newest):
    path = page_of(say("asks_for_a_delivery", {}))

    wrong = submit(reviewer_client, path, "Send the answer", {"Speed": "fast", "Parcels": "0"})
    submit(reviewer_client, path, "Send the answer", {"Speed": "fast", "Parcels": "2"})

    assert "less than the minimum of 1 (at parcels)" in visible_text(wrong)
    answer = {"speed": "fast", "parcels": 2, "insured": False, "note": None}
    assert run_newest().output == {"answer": answer}


def test_the_inbox_lists_open_questions_of_jobs_and_threads(reviewer_client, asking, run):
    _, answered, turn = run("asks"), run("asks"), asking()
    answer_question(job_id=answered.pk, answer="2.3", caller=SYSTEM)

    response = reviewer_client.get("/admin/jobs/question/")

    assert [question.job.graph for question in response.context["cl"].result_list] == [
        *("asks", "support")
    ]
    assert "Approve refund? Refund A7" in visible_text(response)
    assert f"/admin/jobs/thread/{turn.thread_id}/change/#question-" in response.text


@pytest.mark.parametrize("as_run", [True, False])
def test_a_breakpoint_says_what_is_next_and_can_be_edited(
    reviewer_client, say, run, run_newest, openai_server, as_run
):
    openai_server.script(Reply(tool_calls=[REFUND]), "Done.")
    job = (say if as_run else run)("support_with_breakpoint", ASKED)

    assert list_checkpoints(job)[-1].next == ["tools"]
    text = visible_text(reviewer_client.get(page_of(job)))
    submit(reviewer_client, page_of(job), "Go on", {"Amount": "39.9"})

    assert "Stopped before tools It is about to call refund order A7 amount 3990" in text
    assert tool_results(run_newest()) == ['{"refunded": 39.9, "order": "A7"}']
    assert job.actions.get(kind="edited").actor == "rita"


def test_an_edited_list_replaces_the_one_in_the_state(reviewer_client, say, run):
    job = run("breakpoint_graph", {"text": "old", "done": ["a"]})

    submit(reviewer_client, page_of(job), "Go on", {"Text": "new", "Done 1": "b"})

    output = run_here(job.pk).output
    assert (output["text"], output["done"]) == ("NEW", ["b", 1])


def test_an_edit_from_0_to_false_reaches_the_state(reviewer_client, run):
    job = run("breakpoint_graph", {"text": "old", "done": [0]})
    state = read_breakpoint(job).values
    state["done"][0] = False

    submit(reviewer_client, page_of(job), "Go on", {"state-part0": json.dumps(state)})

    assert run_here(job.pk).output["done"][0] is False


def test_a_breakpoint_is_passed_once(reviewer_client, say):
    job = say("joined", {})
    typed = {"state-checkpoint_id": job.checkpoint_id}

    assert [each.next for each in list_checkpoints(job)[-2:]] == [["two"], ["both"]]
    pages = [reviewer_client.post(page_of(job), typed, follow=True).text for _ in range(2)]

    assert ["no longer at that breakpoint" in page for page in pages] == [False, True]
    assert Job.objects.count() == 2
