import json
from itertools import combinations, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evals.datasets.drafts import digest
from evals.experiments.answering_models import unused_model_warning
from evals.experiments.comparison import compare
from evals.models import Experiment
from evals.scorers.expectation import only_latest_turn
from evals.scorers.expected import score_expected
from evals.scorers.matching import Match, clean_match, match_of
from evals.scorers.material import TURN_CHARS, job_material, thread_material
from evals.scorers.score import Score
from evals.scorers.similarity import similarity
from evals.scorers.tool_calls import check_calls
from jobs.messages import ToolCall
from jobs.models import Job

REPLY = "I have refunded 39.90 to your card."
LOOK = {"name": "look_up", "args": {"order": 17}}


def refund(**args):
    return {"name": "refund", "args": {"amount": 39.9} | args}


def chat(*calls, reply=REPLY):
    earlier = {"type": "ai", "content": "", "tool_calls": [{"name": "greet", "args": {}}]}
    asked = {"type": "human", "content": "Refund it"}
    calling = {"type": "ai", "content": "", "tool_calls": list(calls)}
    return {"messages": [asked, earlier, asked, calling, {"type": "ai", "content": reply}]}


def score(output, expected, match="", **options):
    match = match_of(clean_match(match))
    found = score_expected(
        graph="mine", input={}, output=output, expected=expected, match=match, **options
    )
    return found[0].value


@pytest.mark.parametrize(
    "expected", [chat(LOOK, refund()), {"reply": REPLY, "tool_calls": [LOOK, refund()]}]
)
@pytest.mark.parametrize(
    ("calls", "loosened"),
    [
        ([LOOK, refund(amount=3990)], "arguments=ignore"),
        ([LOOK, refund(amount=3990)], "ignored_arguments=note, refund.amount"),
        ([LOOK, refund(note="Sorry")], "arguments=superset"),
        ([LOOK], "tool_calls=subset"),
        ([LOOK, refund(), refund()], "tool_calls=superset"),
        ([], "tool_calls=ignore"),
    ],
)
def test_a_wrong_missing_or_extra_call_caps_the_score_unless_allowed(expected, calls, loosened):
    assert score(chat(*calls), expected) == 2
    assert score(chat(*calls), expected, loosened) == 5


@pytest.mark.parametrize(
    "match", ["tool_calls=subset", "tool_calls=superset", "arguments=superset"]
)
def test_a_wrong_amount_fails_a_looser_match_too(match):
    assert score(chat(refund(amount=3990)), chat(refund()), match) == 2


def test_order_counts_only_when_strict_and_notation_never():
    output, expected = chat(refund(amount="39.90", note=None), LOOK), chat(LOOK, refund())

    assert (score(output, expected), score(output, expected, "tool_calls=strict")) == (5, 2)
    assert score(only_latest_turn(output), expected) == 5


def test_calls_are_checked_only_where_the_example_says_something_of_them():
    lone_reply = {"messages": [{"role": "assistant", "content": REPLY}]}

    assert [score(chat(LOOK), each) for each in (REPLY, lone_reply, chat())] == [5, 5, 2]
    assert score(chat(refund(amount=1)), {"tool_calls": ["refund"]}) == 5
    assert score(chat(reply="Go away"), chat()) == score(None, {"tool_calls": []}) == 1


def test_a_graphs_own_fields_of_these_names_are_fields():
    output = {"reply": "no", "other": "yes", "tool_calls": ["a"]}

    assert score(output, {"reply": "yes", "tool_calls": ["a"]}) == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    ("reply", "least", "most"),
    [
        ("I've refunded 39.90 to your card.", 5, 5),
        ("I’ve refunded **39.9** to your card!", 5, 5),
        ("I have now refunded 39.90 to the card.", 4, 4.9),
        ("I have refunded 3990 to your card.", 1, 3),
        ("I haven't refunded 39.90 to your card.", 1, 3),
        ("Please call us.", 1, 1),
    ],
)
def test_a_rewording_passes_and_a_reversal_does_not(reply, least, most):
    assert least <= score(chat(reply=reply), REPLY) <= most
    assert least <= score({"answer": reply}, {"answer": REPLY}) <= most
    assert score(chat(reply=reply), REPLY, "reply=exact") == 1


@pytest.mark.parametrize(
    "pair", [("I've refunded it", "I have refunded it"), ("You're welcome!", "You are welcome!")]
)
def test_a_contraction_passes_whichever_side_has_it(pair):
    assert [score(chat(reply=reply), expected) for reply, expected in permutations(pair)] == [5, 5]


def test_a_long_reply_of_few_different_words_survives_a_small_rewording():
    days = "Day one is open. Day two is shut. " * 40

    assert score(chat(reply=f"Sure. {days} Thanks."), f"Well: {days}") > 4.9


def test_text_without_spaces_is_free_text_too():
    assert 4 <= score({"a": "我们已经把退款退回您的卡了"}, {"a": "我们已把退款退回到您的卡"}) < 5


@pytest.mark.parametrize(
    ("reply", "expected"),
    [("New York", "New York City"), ("paris", "Paris"), ("St John's Road", "St John's Wood")],
)
def test_a_short_value_matches_exactly_whatever_the_judge_says(reply, expected):
    kind = Score("judge", 5, "judge", "1")

    assert score(chat(reply=reply), expected, judged=kind) == 1


def test_similarity_stands_in_for_a_judge_that_failed():
    failed = Score("judge", None, "judge", "1")

    assert score(chat(reply="I've refunded 39.90 to your card"), REPLY, judged=failed) == 5


@given(st.text(), st.text())
def test_similarity_is_a_share_and_full_for_the_same_text(first, second):
    assert 0 <= similarity(first, second) <= 1
    assert similarity(first, first) == 1


words = st.lists(st.sampled_from("abc"), min_size=1, max_size=7)


@given(words, words)
def test_similarity_counts_the_most_words_that_both_have_in_order(first, second):
    def picks(text):
        return {pick for size in range(len(text) + 1) for pick in combinations(text, size)}

    common = max(map(len, picks(first) & picks(second)))

    assert similarity(" ".join(first), " ".join(second)) == 2 * common / len(first + second)


arguments = st.dictionaries(st.sampled_from("xy"), st.integers(0, 1))
calls = st.lists(st.builds(ToolCall, st.just(""), st.just("a"), arguments), max_size=4)


@given(calls, calls)
def test_calls_pass_exactly_when_some_order_of_them_fits(made, wanted):
    fits = len(made) == len(wanted) and any(
        all(w.args.items() <= m.args.items() for m, w in zip(order, wanted, strict=True))
        for order in permutations(made)
    )

    assert (check_calls(made, wanted, Match(arguments="superset")).credit == 1) == fits


def test_a_baseline_that_took_a_context_for_metadata_still_pairs():
    result = {"input": {"q": 1}, "expected": "a", "score": 5, "scored_by": "judge@1"}
    old = result | {"fingerprint": digest([{"q": 1}, "a"]), "metadata": {"context": {"a": 1}}}
    after, before = (
        {"score_key": "judge", "results": [r]} for r in (result | {"fingerprint": "new"}, old)
    )

    assert len(compare(after, before).pairs) == 1


@pytest.mark.parametrize(
    ("asked", "answered", "warns"),
    [
        ("openai:gpt-4o", ["gpt-4o-2024-08-06", "text-embedding-3-small"], False),
        ("anthropic:claude-3-5-haiku-latest", ["claude-3-5-haiku-20241022"], False),
        ("ollama:llama3", ["llama3:latest"], False),
        ("openai:gpt-4o", ["gpt-4o-mini-2024-07-18"], True),
        ("openai:gpt-4o", [], True),
        ("openai:gpt-4o", None, False),
    ],
)
def test_a_model_counts_as_used_under_its_dated_name(asked, answered, warns):
    assert bool(unused_model_warning(Experiment(model=asked, answered_by=answered))) == warns


def long_chat(turns, answer):
    messages = []
    for turn in range(turns):
        usage = {"usage_metadata": {"input_tokens": 1}, "id": "x" * 400}
        messages += [{"type": "human", "content": f"Question {turn} " + "so " * 50}]
        messages += [{"type": "ai", "content": f"Answer {turn}", **usage}]
    messages[-1]["content"] = answer
    return Job(graph="mine", input={"messages": messages[:-1]}, output={"messages": messages})


@pytest.mark.parametrize("turns", [1, 15, 300])
def test_the_judge_gets_the_last_question_the_whole_answer_and_what_fits_before(turns):
    answer = "word " * 4000

    text = job_material(job=long_chat(turns, answer), expected=None)

    material = json.loads(text)
    assert material["input"]["question"][0]["text"].startswith(f"Question {turns - 1} ")
    assert material["output"] == {"answer": [{"role": "assistant", "text": answer}]}
    assert (f'"Answer {turns - 2}"' in text) == (turns > 1)
    assert ("Question 0 " in text, "are left out" in text) == (turns < 300, turns == 300)
    assert len(text) < TURN_CHARS * 1.05


def test_a_long_thread_loses_its_middle_and_says_so():
    text = thread_material(job=long_chat(1000, "The end"))

    assert all(part in text for part in ("Question 0 ", "are left out", "Question 999 ", "The end"))
    assert "Question 500 " not in text


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("reply", [REPLY, "Refunded"])
def test_the_reply_weighs_twice_all_other_fields_together(count, reply):
    fields = {f"field{number}": "a" for number in range(count)}
    expected = {"reply": reply, **fields}

    assert score(chat(reply="Goodbye") | fields, expected) == pytest.approx(1 + 4 / 3)
    assert score(chat(reply=reply), expected) == pytest.approx(1 + 8 / 3)


def test_a_fault_in_nested_arguments_is_named_in_words():
    made, wanted = (
        [ToolCall("", "ship", {"to": {"town": town}, "lines": [{"sku": town}]})] for town in "ab"
    )

    assert (
        check_calls(made, wanted, Match()).comment
        == 'ship: to.town is "a", not "b", lines differs.'
    )
