"""Files whose examples have several turns, context, config, answers and a looser match."""

import json

import pytest
from django.core.management import call_command

from evals.datasets.drafts import digest
from evals.datasets.reading import read_examples
from evals.models import Dataset, Result
from jobs.errors import InvalidInput
from jobs.models import Job, Thread
from jobs.runtime.shutdown import shutdown
from jobs.services.permissions import Caller, threads_visible_to
from jobs.signals import job_finished
from tests.evals.conftest import PROJECT

REFUND = {"name": "refund", "args": {"order": 17, "amount": 39.9}}
REPLY = "I have refunded 39.90 to your card."
YAML = f"""
- id: refund
  turns:
    - Hi, I am Ada
    - Refund order 17
  answers: approve
  expected:
    reply: {REPLY}
    tool_calls:
      - name: refund
        args: {{order: 17, amount: 39.90}}
"""


def said(text):
    return {"messages": [{"role": "user", "content": text}]}


@pytest.fixture
def read(settings):
    settings.AGENTOPS_GRAPHS = str(PROJECT / "langgraph.json")

    def read_one(content, graph="chat"):
        text = content if isinstance(content, str) else json.dumps(content)
        return read_examples(text, name="cases", graph=graph).drafts[0]

    return read_one


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"turns": ["Hi", {"input": "Bye", "expected": "See you"}], "topic": "a"}),
        'turns,input,topic\n"[""Hi"", ""Bye""]",,a\n',
    ],
)
def test_the_last_turn_is_not_listed_among_the_files_columns(read, text):
    columns = read_examples(text, name="cases", graph="chat").columns

    assert columns == [("turns", "turns, played in order"), ("topic", "metadata.topic")]


def test_turns_are_played_in_order_on_a_thread_that_nobody_sees(
    support, run_evals, tmp_path, openai_server, reviewer, member
):
    (tmp_path / "cases.yaml").write_text(YAML)
    seen = []

    def look(**kwargs):
        seen.extend(threads_visible_to(Caller(user)).count() for user in (reviewer, member))

    job_finished.connect(look)
    outcome = run_evals("--graph", "support", "--dataset", str(tmp_path / "cases.yaml"))
    job_finished.disconnect(look)

    assert (outcome["score"], outcome.mean("tool_calls")) == (5, 1)
    roles = [message["role"] for message in openai_server.ledger[-1].request["messages"]]
    assert roles == ["user", "assistant", "user", "assistant", "tool"]
    assert Result.objects.get().cost_usd == sum(job.running_cost_usd for job in Job.objects.all())
    assert (Thread.objects.count(), seen) == (1, [0] * 4)


def test_each_kind_of_example_plays_and_scores(support, run_evals, write_dataset):
    rows = {
        "memory": {"turns": ["a", "b"], "expected": {"remembered": ["a", "b"]}},
        "setting": {
            "input": {"note": "a"},
            "context": {"shop": "north"},
            "config": {"user_id": "ada"},
            "expected": {"where": "north/ada"},
        },
        "answers": {
            "turns": ["ask", "ask"],
            "answers": ["x", "y"],
            "expected": {"said": ["x", "y"]},
        },
        "too few": {"turns": ["ask", "ask"], "answers": ["x"], "expected": {"said": ["x"]}},
        "worst turn": {
            "turns": [{"input": "a", "expected": {"said": ["z"]}}, "b"],
            "expected": {"said": ["a", "b"]},
        },
        "broken": {"turns": ["fail", "b"], "expected": {"said": ["b"]}},
    }
    file = write_dataset([row | {"id": key} for key, row in rows.items()])

    results = {r["example"]: r for r in run_evals("--graph", "notes", "--dataset", file)["results"]}

    assert [result["score"] for result in results.values()] == [5, 5, 5, 1, 1, 1]
    assert results["too few"]["error"].startswith("Turn 2: The graph asked a question")
    assert results["worst turn"]["scores"][0]["comment"] == "Turn 1."
    assert results["broken"]["error"] == "Turn 1: ValueError: No such note."


def test_a_wrong_call_caps_a_run_that_the_judge_measures(judge, support, run_evals, write_dataset):
    refund = {"input": "Refund order 17", "expected": {"reply": REPLY, "tool_calls": [REFUND]}}
    rows = [refund, {"turns": [refund, "Thanks"]}, {"input": "Hi"}]
    file = write_dataset([row | {"answers": "approve"} for row in rows])
    support.amount, judge.mark = 3990, 5

    outcome = run_evals("--graph", "support", "--dataset", file)

    assert outcome["score_key"] == "judge"
    assert [result["score"] for result in outcome["results"]] == [2, 2, 5]


def test_a_good_earlier_turn_does_not_hide_a_last_one_that_the_judge_faults(
    judge, support, run_evals, write_dataset
):
    file = write_dataset([{"turns": [{"input": "Hi", "expected": "Hello"}, "Bye"]}, {"input": "a"}])
    respond = judge.responder

    def fault_the_farewell(body):
        judge.mark = 1 if "Bye" in body["messages"][-1]["content"] else 5
        return respond(body)

    judge.responder = fault_the_farewell

    outcome = run_evals("--graph", "support", "--dataset", file, "--concurrency", "1")

    assert [result["score"] for result in outcome["results"]] == [1, 5]


def test_an_interrupted_run_goes_on_with_the_next_turn(
    support, run_evals, write_dataset, monkeypatch
):
    file = write_dataset([{"turns": ["a", "b", "c"], "expected": {"said": ["a", "b", "c"]}}])

    with monkeypatch.context() as patched:

        def stop(**kwargs):
            patched.setattr(type(shutdown), "requested", True)

        job_finished.connect(stop)
        stopped = run_evals("--graph", "notes", "--dataset", file)
        job_finished.disconnect(stop)

    assert (stopped.code, Job.objects.count()) == (2, 1)
    assert (run_evals("--resume")["score"], Job.objects.count()) == (5, 3)


def test_a_dataset_a_flag_and_an_example_can_each_loosen_the_match(
    support, run_evals, write_dataset
):
    row = {"input": "Refund order 17", "answers": ["approve"], "expected": {"tool_calls": [REFUND]}}
    file = write_dataset([row | {"id": "a"}, row | {"id": "b", "match": "ignored_arguments=order"}])
    support.amount = 40
    loosely = ("--match", "ignored_arguments=refund.amount")
    call_command("import_dataset", "refunds", file, "--graph", "support", *loosely)

    for flags in (("--dataset", "refunds"), ("--graph", "support", "--dataset", file, *loosely)):
        assert [result["score"] for result in run_evals(*flags)["results"]] == [5, 1]
    assert Dataset.objects.get().match == {"ignored_arguments": ["refund.amount"]}


def test_a_spreadsheet_carries_a_conversation(read):
    draft = read(
        "Turns;Expected;Expected tool calls;Answers;Context;Match\n"
        '"[""Hi"", ""Refund""]";Done;"look_up, refund";approve;"{""shop"": 1}";tool_calls=strict\n'
    )

    assert draft.input == said("Refund")
    assert draft.expected == {"reply": "Done", "tool_calls": ["look_up", "refund"]}
    assert draft.setup == {
        "earlier_turns": [{"input": said("Hi")}],
        "answers": "approve",
        "context": {"shop": 1},
        "match": {"tool_calls": "strict"},
    }


def test_a_recorded_conversation_gives_its_tool_calls(read):
    call = {"id": "1", "function": {"name": "refund", "arguments": json.dumps(REFUND["args"])}}
    messages = [
        *({"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}),
        *({"role": "user", "content": "Refund"}, {"role": "assistant", "tool_calls": [call]}),
        {"role": "tool", "tool_call_id": "1", "content": "ok"},
        {"role": "assistant", "content": REPLY},
    ]

    given, played = read({"messages": messages}), read({"turns": messages})

    assert given.expected == played.expected == {"reply": REPLY, "tool_calls": [REFUND]}
    assert given.input == {"messages": messages[:3]}
    assert played.setup == {"earlier_turns": [{"input": said("Hi"), "expected": "Hello"}]}


@pytest.mark.parametrize(
    "other", [{"context": "Retrieved text."}, {"turns": 3}, {"match": "fuzzy"}, {"setup": "Knock"}]
)
def test_other_data_by_these_names_stays_metadata(read, other):
    draft = read({"input": {"question": "Why?"}, "expected": "So", **other}, "qa")

    assert (draft.setup, draft.metadata) == ({}, other)
    assert draft.fingerprint == digest([{"question": "Why?"}, "So"])


def test_examples_that_differ_only_in_their_setup_are_two(read):
    drafts = [read({"turns": [first, "And now?"], "expected": "x"}) for first in "ab"]

    assert len({draft.key for draft in drafts}) == len({d.fingerprint for d in drafts}) == 2


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"turns": []}, "one turn or more"),
        ({"turns": ["a", ""]}, "a turn has no input"),
        ({"turns": [{"say": "a"}]}, "a turn must be text"),
        ({"turns": [{"input": "a", "expected": "b"}], "expected": "c"}, "Keep one"),
        ({"input": "a", "match": {"tool_calls": "loose"}}, "one of unordered, strict"),
        ({"input": "a", "config": {"thread_id": "1"}}, "cannot give thread_id"),
        ({"input": "a", "config": {"recursion_limit": "many"}}, "a whole number"),
        ({"input": "a", "setup.context": "text"}, '"context" must be an object'),
        ({"input": "a", "context": '{"shop": north}'}, '"context" must be an object'),
        ({"input": "a", "setup": '{"context": }'}, '"setup" must be an object'),
        ({"turns": '["a", "b"'}, "must be a list"),
        ({"input": "a", "setup": {"answer": 1}}, 'has no "answer"'),
        ({"input": "a", "expected": {"tool_calls": [{"args": {}}]}}, "must be a list like"),
    ],
)
def test_a_bad_conversation_is_refused_with_its_cause(read, row, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(row)
