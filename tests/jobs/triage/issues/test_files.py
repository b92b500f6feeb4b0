import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.triage.issues.files import IssueText, parse_issue


@pytest.mark.parametrize(
    "text",
    [
        "# [Bug] Cart\n\nIt fails.\n",
        "\n\n[Bug] Cart\nIt fails.",
        "[Bug] Cart\n==========\n\nIt fails.",
        "Title: [Bug] Cart\n\nIt fails.",
        "<!-- Fill this in -->\n## [Bug] Cart\nIt fails.",
        "---\ntitle: '[Bug] Cart'\nlabels: bug\n---\nIt fails.",
        '{"number": 1, "title": "[Bug] Cart", "body": "It fails.\\r\\n"}',
        '[{"title": "[Bug] Cart", "body": "It fails."}]',
        '{"action": "opened", "issue": {"title": "[Bug] Cart", "body": "It fails."}}',
        '{"iid": 12, "title": "[Bug] Cart", "description": "It fails."}',
        '{"object_attributes": {"title": "[Bug] Cart", "description": "It fails."}}',
        "Summary,Issue key,Labels,Labels,Description\n[Bug] Cart,SHOP-12,a,b,It fails.",
    ],
)
def test_every_form_gives_the_same_issue(text):
    assert parse_issue(text, name="issue") == IssueText("[Bug] Cart", "It fails.")


@pytest.mark.parametrize("log", ['{"level":"error"}', '{"title":"Bad Request"}', '[{"a": 1}, ...]'])
def test_a_text_that_only_begins_like_json_is_text(log):
    assert parse_issue(f"{log}\nI get this.", name="issue") == IssueText(log, "I get this.")


@settings(derandomize=True, deadline=None)
@given(st.text('{}[]":, \nab1', min_size=1))
def test_no_word_of_a_text_is_lost(rest):
    text = '{"log": ' + rest
    issue = parse_issue(text, name="issue.txt")

    assert f"{issue.title} {issue.body}".split() == text.split()


def test_a_null_body_is_empty():
    assert parse_issue('{"title": "Cart", "body": null}', name="a.json").body == ""


def test_a_first_line_too_long_for_a_title_stays_in_the_body():
    assert parse_issue("word " * 200 + "end", name="a.txt").body.endswith("end")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "is empty"),
        ('{"title": "Cart"', "not valid JSON"),
        ('{"body": "It fails."}', 'no "title"'),
        ('[{"title": "A"}, {"title": "B"}]', "holds 2 issues"),
        ('{"title": "A", "id": %s}' % ("9" * 5000), "line 1: a number is too large"),
    ],
)
def test_unusable_files_are_refused_with_the_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_issue(text, name="issue")
