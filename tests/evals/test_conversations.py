"""Evals of a real `create_agent` graph, whose refunds need approval."""

import json
from datetime import timedelta
from uuid import uuid4

import pytest
from django.utils import timezone

from evals.datasets.services import add_job
from evals.models import Example, Experiment, Judgement, PendingJudgement, Result
from jobs.messages import conversation_in, with_last_reply
from jobs.models import Job, Purpose, Span, StoreItem, Thread
from jobs.review.intake import give_feedback, send_to_review
from jobs.review.services import decide
from jobs.runtime.inline import run_here
from jobs.services.chats import send_turn
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.questions import answer_question
from jobs.services.retention import erase_job, prune
from jobs.services.submission import submit_job
from tests.support.fixtures_chat import CHAT_MANIFEST

REFUND = {"name": "refund", "args": {"order": 17, "amount": 39.9}}
REVIEWED = ("--dataset", "reviewed-support")


def review(job, user, verdict="approved", **options):
    decide(
        item_id=send_to_review(job_id=job.pk).pk, caller=Caller(user), verdict=verdict, **options
    )


def stored(*models):
    return str([list(model.objects.values()) for model in models])


@pytest.fixture
def reviewed(support, say, reviewer):
    say("Hi, I am Ada")
    job = say("Refund order 17", metadata={"plan": "gold"})
    review(job, reviewer)
    return job


def test_a_reviewed_turn_becomes_an_example_with_what_came_before(
    reviewed, run_evals, openai_server
):
    example = Example.objects.get()

    assert example.expected == {
        "reply": "I have refunded 39.90 to your card.",
        "tool_calls": [REFUND],
    }
    assert example.metadata == {"plan": "gold", "from": "job", "review": "approved"}
    real = [charge.request["messages"] for charge in openai_server.ledger]
    assert run_evals(*REVIEWED)["score"] == 5
    assert openai_server.ledger[len(real)].request["messages"] == real[1]


@pytest.mark.parametrize(
    ("change", "score", "fault"),
    [
        ({"amount": 3990}, 2, "refund: amount is 3990, not 39.9."),
        ({"calls_tool": False}, 2, "refund was not called."),
        ({"reply": "I've refunded 39.90 to your card."}, 5, None),
    ],
)
def test_the_gate_stops_a_wrong_refund_and_passes_a_rewording(
    reviewed, support, run_evals, change, score, fault
):
    run_evals(*REVIEWED)
    vars(support).update(change)

    outcome = run_evals(*REVIEWED, "--fail-on-regression")

    assert (outcome["score"], outcome.code) == (score, 1 if fault else 0)
    assert [each["fault"] for each in outcome["baseline"]["worse"]] == [fault] * bool(fault)


def test_a_baseline_of_the_first_scorer_is_scored_anew(reviewed, support, run_evals, tmp_path):
    old = json.loads(run_evals(*REVIEWED).stdout)
    del old["answered_by"]
    for result in old["results"]:
        del result["match"], result["earlier_turns"], result["answered_by"]
        result |= {"scored_by": "expected@1", "score": 1}
    (tmp_path / "old.json").write_text(json.dumps(old))
    gate = (*REVIEWED, "--baseline", str(tmp_path / "old.json"), "--fail-on-regression")

    same = run_evals(*gate)
    support.amount = 3990
    worse = run_evals(*gate, as_json=False)

    assert (same.code, same["baseline"]["difference"], same["baseline"]["score"]) == (0, 0, 5)
    assert worse.code == 1
    assert "scored anew" in worse.stdout
    assert "amount is 3990" in worse.stdout


def test_the_judge_scores_a_free_reply_against_the_expected_one(
    judge, reviewed, support, run_evals
):
    without_judge = run_evals(*REVIEWED, "--no-judge")
    support.reply, judge.mark = "The money is on its way back to you.", 4

    outcome = run_evals(*REVIEWED)

    assert (outcome["score"], outcome.mean("reply")) == (4, 0.75)
    material = json.loads(judge.ledger[-1].request["messages"][1]["content"])
    assert material["reference"] == Example.objects.get().expected
    assert outcome["baseline"]["id"] == without_judge["id"]
    support.amount, judge.mark = 3990, 5
    assert run_evals(*REVIEWED)["score"] == 2


def test_a_corrected_reply_is_the_expected_one(support, say, reviewer):
    job = say("Refund order 17")

    review(job, reviewer, "corrected", output=with_last_reply(job.output, "Done, and sorry."))

    assert Example.objects.get().expected == {"reply": "Done, and sorry.", "tool_calls": [REFUND]}


def test_a_rerun_is_expected_without_its_guidance(support, say, reviewer):
    say("Hi, I am Ada")
    review(say("What can you do?"), reviewer, "rerun", guidance="Be brief.")
    rerun = run_here(Job.objects.latest("created_at").pk)

    review(rerun, reviewer)

    asked = [message.text for message in conversation_in(Example.objects.get().input)]
    assert (asked[0], asked[2:]) == ("Hi, I am Ada", ["What can you do?"])


def test_a_rerun_of_a_job_with_no_thread_is_expected_without_its_guidance(support, run, reviewer):
    asked = {"messages": [{"role": "user", "content": "Hi"}]}
    review(run("support", asked), reviewer, "rerun", guidance="Be brief.")

    review(run_here(Job.objects.latest("created_at").pk), reviewer)

    assert Example.objects.get().input == asked


def test_a_turn_that_a_rerun_replaced_is_not_played(support, run, run_evals, reviewer):
    options = {"thread_id": uuid4(), "context": {"shop": "north"}}
    run("notes", {"note": "one"}, **options)
    review(run("notes", {"note": "two"}, **options), reviewer, "rerun")

    review(run_here(Job.objects.latest("created_at").pk), reviewer)

    assert Example.objects.get().setup["earlier_turns"] == [{"input": {"note": "one"}}]
    assert run_evals("--dataset", "reviewed-notes")["score"] == 5


def test_a_call_that_a_person_edited_is_expected_as_edited(support, run, run_evals, reviewer):
    support.amount = 3990
    job = run("support", {"messages": ["Refund order 17"]}, thread_id=uuid4())
    edit = {"decisions": [{"type": "edit", "edited_action": REFUND}]}
    answer_question(job_id=job.pk, answer=edit, caller=SYSTEM, deliver=False)

    review(run_here(job.pk), reviewer)

    assert run_evals(*REVIEWED)["score"] == 2
    support.amount = 39.9
    assert run_evals(*REVIEWED)["score"] == 5


def test_a_turn_of_two_runs_is_one_example_and_is_judged_once(
    judge, support, run_evals, reviewer, member, settings
):
    settings.AGENTOPS_JUDGE_PERCENT = 100
    asking = submit_job(
        caller=Caller(member),
        graph="support",
        input={"messages": ["Refund order 17"]},
        config={"configurable": {"x-api-key": "secret", "tone": "dry"}},
        thread_id=uuid4(),
        deliver=False,
    )
    Job.objects.update(is_run=True)
    assert add_job(job=run_here(asking.pk), name="saved").expected is None
    approval = {"decisions": [{"type": "approve"}]}
    answering = answer_question(
        job_id=asking.pk, answer=approval, caller=Caller(member), deliver=False
    )

    review(run_here(answering.pk), reviewer)

    assert PendingJudgement.objects.get().job == answering
    assert [each["job_id"] for each in run_evals("--recent", "5")["results"]] == [str(answering.pk)]
    assert "Refund order 17" in judge.ledger[-1].request["messages"][1]["content"]
    assert Example.objects.get(dataset__name="reviewed-support").setup == {
        "answers": ["approve"],
        "config": {"configurable": {"tone": "dry", "user_id": member.username}},
    }
    assert run_evals(*REVIEWED)["score"] == 5


def test_a_run_that_returns_plain_text_is_judged(judge, run, settings, member):
    settings.AGENTOPS_GRAPHS, settings.AGENTOPS_JUDGE_PERCENT = CHAT_MANIFEST, 100

    job = run_here(send_turn(caller=Caller(member), graph="shout", input={"text": "hi"}).pk)

    assert (job.output, PendingJudgement.objects.get().job) == ("HI", job)


def test_an_answer_that_was_rated_down_is_expected_only_if_a_person_says_so(
    support, say, member, reviewer
):
    job = say("Hi")
    give_feedback(job_id=job.pk, caller=Caller(member), positive=False)
    job.refresh_from_db()

    assert add_job(job=job, name="saved").expected is None
    assert add_job(job=job, name="saved", despite_rating=True).expected["reply"].startswith("Hello")
    review(job, reviewer)
    assert Example.objects.get(dataset__name="reviewed-support").expected


def test_a_rating_of_a_turns_first_run_counts_for_the_one_that_answered(support, member):
    input = {"messages": ["Refund order 17"]}
    asking = submit_job(
        caller=Caller(member), graph="support", input=input, thread_id=uuid4(), deliver=False
    )
    Job.objects.update(is_run=True)
    run_here(asking.pk)
    answering = answer_question(
        job_id=asking.pk, answer="approve", caller=Caller(member), deliver=False
    )

    give_feedback(job_id=asking.pk, caller=Caller(member), positive=False)

    assert add_job(job=run_here(answering.pk), name="saved").expected is None


def test_state_beside_messages_is_built_up_by_playing_the_earlier_turns(
    support, run, run_evals, reviewer, member
):
    options = {"thread_id": uuid4(), "context": {"shop": "north"}}
    run("notes", {"note": "one"}, **options)
    review(run("notes", {"note": "two"}, **options), reviewer)

    outcome = run_evals("--dataset", "reviewed-notes")

    assert outcome["score"] == 5
    output = outcome["results"][0]["output"]
    assert (output["said"], output["where"]) == (["one", "two"], f"north/{member.username}")


def test_an_eval_neither_reads_nor_changes_real_memories(support, run, run_evals, write_dataset):
    run("notes", {"note": "real"})
    run("notes", {"note": "ownerless"}, owner=None, config={"configurable": {"user_id": "x"}})
    real = list(StoreItem.objects.values())
    rows = [{"input": {"note": note}, "expected": {"remembered": [note]}} for note in "ab"]

    outcome = run_evals("--graph", "notes", "--dataset", write_dataset(rows), "--repetitions", "2")

    assert outcome["score"] == 5
    assert list(StoreItem.objects.exclude(scope__startswith="eval:").values()) == real


def test_an_experiment_names_the_models_that_answered(reviewed, run_evals):
    ignored = run_evals(*REVIEWED, "--model", "openai:gpt-4o")

    assert ignored["answered_by"] == ["gpt-4o-mini-2024-07-18"]
    assert "openai:gpt-4o had no effect: gpt-4o-mini-2024-07-18 answered" in ignored.stderr
    assert "no effect" not in run_evals(*REVIEWED, "--model", "openai:gpt-4o-mini").stderr


def test_retention_removes_an_evals_thread_and_memories(support, run, run_evals, reviewer):
    review(run("notes", {"note": "one"}, thread_id=uuid4()), reviewer)
    run_evals("--dataset", "reviewed-notes")
    played = Job.objects.filter(purpose=Purpose.EVAL)
    assert played.get().thread.deleted_at

    played.update(finished_at=timezone.now() - timedelta(days=4000))
    prune()

    assert (Thread.objects.count(), StoreItem.objects.count(), played.count()) == (1, 1, 0)
    assert Result.objects.get().score == 5


@pytest.mark.parametrize("meanwhile", ["nothing", "pruned", "rejected", "experiment deleted"])
def test_erasing_any_turn_removes_what_evals_copied_from_its_thread(
    judge, reviewed, run_evals, reviewer, meanwhile
):
    run_evals(*REVIEWED)
    first = Job.objects.earliest("created_at")
    if meanwhile == "pruned":
        reviewed.delete()
    elif meanwhile == "rejected":
        review(reviewed, reviewer, "rejected")
    elif meanwhile == "experiment deleted":
        Experiment.objects.all().delete()

    erase_job(job_id=first.pk, caller=SYSTEM)

    kept = stored(Example, Result, Job, Span, Thread, Judgement)
    assert not any(word in kept for word in ("Ada", "gold", "39.9", "Its correctness"))


def test_an_example_takes_no_credential_from_its_job(run):
    job = run("echo", {"text": "hello"})
    job.context = {"shop": "north", "api_key": "hunter2", "db": "postgres://app:hunter2@db/x"}
    job.config = {"configurable": {"tools": [{"name": "crm", "token": "hunter2"}]}}

    example = add_job(job=job, name="kept")

    assert example.setup == {
        "context": {"shop": "north", "db": "postgres://[secret]@db/x"},
        "config": {"configurable": {"tools": [{"name": "crm"}]}},
    }
