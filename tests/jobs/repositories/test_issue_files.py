import pytest

from jobs.errors import InvalidInput
from jobs.repositories.issue_files import IssueText, parse_issue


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
    ],
)
def test_every_form_gives_the_same_issue(text):
    assert parse_issue(text, name="issue") == IssueText("[Bug] Cart", "It fails.")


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
    ],
)
def test_unusable_files_are_refused_with_the_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_issue(text, name="issue")
