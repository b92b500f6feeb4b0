import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.repositories.issues.labels import kind_of
from jobs.repositories.issues.models import LabelMapping
from jobs.repositories.issues.records import IssueRecord, parse_issues

ONE = {"number": 1, "title": "Slow", "body": None, "labels": [{"id": "x", "name": "bug"}]}
TWO = {"number": "2", "title": "\x1b[32m Gift\ncards ", "body": "a\r\nb", "labels": ["feature"]}
PULL = {"number": 3, "title": "Fix", "pull_request": {"url": "x"}}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([ONE, TWO, PULL], indent=2),
        f"{json.dumps(ONE)}\n\n{json.dumps(TWO)}\n",
        json.dumps([ONE]) + json.dumps([TWO]),
        json.dumps({"total_count": 2, "items": [ONE, TWO]}),
    ],
)
def test_every_export_gives_the_same_issues(text):
    assert parse_issues(text, name="f") == [
        IssueRecord(1, "Slow", "", ["bug"], ""),
        IssueRecord(2, "Gift cards", "a\nb", ["feature"], ""),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no issues"),
        ("number,title\n1,Slow", "not valid JSON"),
        (json.dumps(ONE) + '\n\n{"number": 5}', 'line 3: Issue #5 has no "title"'),
        (json.dumps([ONE, {"title": "x"}]), 'issue 2 of the list at line 1: "number" must be'),
        (json.dumps(ONE | {"number": True}), '"number" must be'),
        (json.dumps(ONE | {"labels": [7]}), '"labels" of issue #1'),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_issues(text, name="f")


def test_only_a_web_address_is_kept_as_a_link():
    (record,) = parse_issues(json.dumps(ONE | {"url": "javascript:alert(1)"}), name="f")
    assert record.url == ""


VALUES = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*ONE, "name", "nodes", "url", "items"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=100)
@given(st.sampled_from([*ONE, "url"]), VALUES)
def test_any_value_in_a_field_is_read_or_refused(field, value):
    try:
        (record,) = parse_issues(json.dumps(ONE | {field: value}), name="f")
    except InvalidInput:
        return
    assert record.title
    assert 0 <= record.number < 2**63


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (["Type: Bug", "good first issue"], "bug"),
        (["kind/feature"], "feature"),
        (["feature-request"], "feature"),
        (["C-bug"], "bug"),
        ([":bug: bug"], "bug"),
        (["❓ Question"], "question"),
        (["not a bug", "status: needs support", ""], ""),
        (["bug", "enhancement"], ""),
    ],
)
def test_labels_give_a_kind_when_they_agree(labels, kind):
    assert kind_of(labels, LabelMapping()) == kind
