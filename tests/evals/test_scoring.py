import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evals.experiments.answering_models import same_family
from evals.experiments.comparison import compare, t_value
from evals.scorers.expected import score_expected


def scores(output, expected, graph="triage", input=None):
    found = score_expected(graph=graph, input=input or {}, output=output, expected=expected)
    return {score.key: score.value for score in found}


def test_the_parts_fold_into_one_to_five_by_the_stated_formula():
    output = {"relevant_files": [{"path": "x"}, {"path": "a"}], "kind": "bug", "severity": "LOW"}

    found = scores(output, {"relevant_files": ["a"], "kind": "bug", "severity": "MEDIUM"})

    assert found == {
        "expected": 1 + 4 * (2 * 0.5 + 1 + 0.5) / 4,
        "files": 0.5,
        "files@1": 0,
        "files@3": 1,
        "files@5": 1,
        "files@10": 1,
        "kind": 1,
        "severity": 0.5,
    }


def test_prose_alone_is_not_scored_without_a_judge():
    assert scores({"root_cause": "A"}, {"root_cause": "A"}) == {}


@settings(derandomize=True)
@given(st.permutations("abcdef"), st.sets(st.sampled_from("abcdef"), min_size=1))
def test_a_full_score_is_given_exactly_when_the_expected_files_come_first(found, wanted):
    score = scores({"relevant_files": found}, {"relevant_files": sorted(wanted)})["expected"]

    assert 1 < score <= 5
    assert (score == 5) == (set(found[: len(wanted)]) == wanted)


@pytest.mark.parametrize(
    ("output", "expected", "match"),
    [
        ({"a": 1, "b": 2, "c": 3}, {"a": 1, "b": 0}, 0.5),
        ({"n": 3, "ok": True}, {"n": "3", "ok": "TRUE"}, 1),
        ({"n": 1}, {"n": True}, 0),
        ({}, {"n": None}, 0),
        ({"messages": [{"role": "ai", "content": "Hi ", "id": "1"}]}, "Hi", 1),
        ({"asked": "echo", "answer": "no"}, "echo", 0),
        (None, "anything", 0),
    ],
)
def test_exact_match_compares_what_the_graph_wrote(output, expected, match):
    assert scores(output, expected, "mine", {"asked": "echo"})["exact_match"] == match


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("openai:gpt-4o", "azure_openai:o3-mini", True),
        ("anthropic:claude-sonnet-4-5", "bedrock:us.anthropic.claude-3-haiku-v1:0", True),
        ("openai:gpt-4o", "openai:meta-llama/Llama-3.1-8B", False),
        ("ollama:phi4", "ollama:phi3:mini", True),
        ("openai:gpt-4o", "", False),
    ],
)
def test_a_family_goes_by_the_model_and_not_its_provider(first, second, same):
    assert same_family(first, second) == same


@pytest.mark.parametrize(("freedom", "table"), [(1, 12.706), (6, 2.447), (15, 2.131), (120, 1.98)])
def test_t_values_agree_with_the_tables(freedom, table):
    assert t_value(freedom) == pytest.approx(table, rel=0.001)


def report(*results, scored_by="judge@1"):
    rows = [{"fingerprint": key, "score": score, "scored_by": scored_by} for key, score in results]
    return {"score_key": "judge", "results": rows}


def test_only_examples_scored_in_both_are_compared_and_each_counts_once():
    before = report(("a", 5), ("b", 4), ("gone", 5), ("unscored", 5))
    after = report(("a", 5), ("a", 3), ("b", 4), ("new", 1), ("unscored", None))

    assert [pair.change for pair in compare(after, before).pairs] == [-1, 0]


def test_scores_of_different_versions_are_not_compared():
    assert compare(report(("a", 1)), report(("a", 5), scored_by="judge@2")) is None


def test_a_drop_of_exactly_the_limit_is_no_regression():
    assert not compare(report(("a", 4.1)), report(("a", 4.4))).is_regression()
    assert compare(report(("a", 4.09)), report(("a", 4.4))).is_regression()
