import csv
import io
import json

import pytest
from django.core.management import CommandError, call_command
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.triage.issues.labels import kind_of
from jobs.triage.issues.models import EarlierIssue, LabelMapping
from jobs.triage.issues.records import IssueRecord, read_issues

ONE = {"number": 1, "title": "Slow", "body": None, "labels": [{"id": "x", "name": "bug"}]}
TWO = {"number": "2", "title": "\x1b[32m Gift\ncards ", "body": "a\r\nb", "labels": ["feature"]}
PULL = {"number": 3, "title": "Fix", "pull_request": {"url": "x"}}


def parse_issues(content, name):
    return read_issues(content, name=name)[0]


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
        ('[{"number": 1, "title": }]', "line 1: this is not valid JSON"),
        ("Summary,Issue key\nA,SHOP-1\nB,WEB-1", "line 3: WEB-1 and SHOP-1 would both be issue #1"),
        ('{"title": "A", "number": %s}' % ("9" * 5000), "line 1: a number is too large"),
        (json.dumps(ONE) + '\n\n{"number": 5}', 'line 3: Issue #5 has no "title"'),
        (json.dumps([ONE, {"title": "x"}]), 'issue 2 of the list at line 1: It has no "number"'),
        (json.dumps(ONE | {"number": True}), '"number" must be'),
        (json.dumps(ONE | {"labels": [7]}), '"labels" of issue #1'),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_issues(text, name="f")


GITLAB = {"id": 900, "iid": 12, "title": "Crash", "description": "Café\nshut", "type": "ISSUE"}
JIRA = "Summary,Issue key,Issue id,Issue Type,Labels,Labels,Description\n"
JIRA += 'Crash,SHOP-12,10012,bug,cart,,"Café\nshut"'


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([GITLAB | {"labels": ["cart", "bug"]}]),
        json.dumps([[GITLAB | {"labels": [{"name": "cart"}, {"title": "bug"}]}]]),
        json.dumps(
            {"Number": 12, "Title": "Crash", "Description": "Café\nshut", "labels": "cart,bug"}
        ),
        'Title,Description,Issue ID,Labels\nCrash,"Café\nshut",12,"cart,bug"',
        JIRA,
        "Open issues\n;;\n" + JIRA.replace(",", ";").replace("Summary", "SUMMARY"),
        JIRA.replace("Issue key", "Work item key").replace("Issue Type", "Work type"),
    ],
)
def test_gitlab_and_jira_give_the_number_that_people_know(text):
    assert parse_issues(text.encode(), name="f") == [
        IssueRecord(12, "Crash", "Café\nshut", ["cart", "bug"], "")
    ]


WORDS = st.text('ab,;"\n\t|é[{', min_size=1).map(str.strip).filter(bool)


@settings(derandomize=True, deadline=None)
@given(st.lists(WORDS, min_size=1), st.sampled_from(",;\t|"))
def test_every_issue_of_a_jira_export_is_read_whole(bodies, delimiter):
    file = io.StringIO()
    rows = [("A", f"SHOP-{n}", body) for n, body in enumerate(bodies)]
    csv.writer(file, delimiter=delimiter).writerows(
        [("Summary", "Issue key", "Description"), *rows]
    )

    records = parse_issues(file.getvalue().encode(), name="f")

    assert [(record.number, record.body) for record in records] == list(enumerate(bodies))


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


def test_a_code_page_is_read_only_once_it_is_named(shop_repository, tmp_path):
    (file := tmp_path / "old.csv").write_text("number,title\n1,Gdańsk", encoding="cp1250")
    with pytest.raises(CommandError, match=r"old\.csv, line 2: .* with --encoding"):
        call_command("import_issues", shop_repository.name, file)

    call_command("import_issues", shop_repository.name, file, "--encoding", "cp1250")

    assert EarlierIssue.objects.get().title == "Gdańsk"


def test_a_jira_export_is_imported_with_its_kinds(shop_repository, tmp_path):
    (tmp_path / "jira.csv").write_text(f"Open issues\n{JIRA}", encoding="utf-16")
    err = io.StringIO()

    call_command("import_issues", shop_repository.name, tmp_path / "jira.csv", stderr=err)

    assert EarlierIssue.objects.values_list("number", "kind").get() == (12, "bug")
    assert "Skipped line 1: above the header." in err.getvalue()


@pytest.mark.parametrize("footer", ["Total: 1", "Generated at Mon Jan 5 by Doe, J using Jira 9.,"])
def test_a_footer_is_skipped_and_named(footer):
    records, notes = read_issues(f"Key,Summary,Status\nSHOP-7,Slow,Done\n{footer}", name="f.csv")

    assert [(record.number, record.title) for record in records] == [(7, "Slow")]
    assert notes.skipped.lines() == ["line 3: a footer."]


@pytest.mark.parametrize(
    "header",
    [
        "Resumen,Clave de incidencia,Tipo de Incidencia,Etiquetas,Descripción",
        "Zusammenfassung,Vorgangsschlüssel,Vorgangstyp,Stichwörter,Beschreibung",
    ],
)
def test_jiras_columns_are_known_in_other_languages(header):
    assert parse_issues(f"{header}\nSlow,SHOP-7,Bug,cart,Very", "f.csv") == [
        IssueRecord(7, "Slow", "Very", ["cart", "Bug"], "")
    ]


def test_jiras_rich_text_becomes_markdown():
    def node(kind, *content):
        return {"type": kind, "content": content}

    def text(words, *marks):
        return {"type": "text", "text": words, "marks": marks}

    link = {"type": "link", "attrs": {"href": "https://example.com"}}
    mention = {"type": "mention", "attrs": {"id": "1", "text": "@ops "}}
    document = node(
        "doc",
        node("paragraph", mention, text("pay()", {"type": "code"}), node("hardBreak"), text("no")),
        node("bulletList", node("listItem", node("paragraph", text("log", link)))),
        node("panel", node("codeBlock", text("Traceback\n  cart.py"))),
    )
    issue = {"key": "SHOP-7", "fields": {"summary": "Slow", "description": document}}

    (record,) = parse_issues(json.dumps({"issues": [issue]}), "f.json")
    assert record.body == (
        "@ops `pay()`\nno\n\n- [log](https://example.com)\n\n```\nTraceback\n  cart.py\n```"
    )
