import csv
import io
import json

import pytest
from django.core.management import CommandError, call_command
from hypothesis import given, settings
from hypothesis import strategies as st

from evals.datasets.reading import read_examples
from evals.models import Dataset, Example
from jobs.errors import InvalidInput

INPUT = {"repository": "shop", "title": "Café, crash", "body": "One\nTwo"}
EXPECTED = {"relevant_files": ["a.py", "b/c.py"], "kind": "bug"}
FLAT = {**INPUT, "files": ["./a.py", "b\\c.py"], "kind": "BUG"}
CELLS = 'shop{0}"Café, crash"{0}"One\nTwo"{0}"{1}"{0}Bug\n'


def parse(text, graph="triage"):
    return read_examples(text, name="cases", graph=graph).drafts


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(FLAT),
        f"\n{json.dumps(FLAT)}\n\n{json.dumps(FLAT)}\n",
        json.dumps([FLAT], indent=2),
        json.dumps({"examples": [FLAT]}),
        json.dumps({"input": INPUT, "expected_output": EXPECTED}),
        json.dumps({"inputs": INPUT, "outputs": EXPECTED, "outputs_s3_urls": {}, "metadata": None}),
        "repository,title,body,files,kind\n" + CELLS.format(",", "a.py, b/c.py"),
        "My cases;;\n\n Repo ;Title;Body;Relevant Files;Kind\n" + CELLS.format(";", "a.py\nb/c.py"),
        "sep=\t\nrepository\ttitle\tbody\tfiles\tkind\n" + CELLS.format("\t", "['a.py', 'b/c.py']"),
        "input_repository,input_title,input_body,output_files,output_kind\n"
        + CELLS.format(",", '[""a.py"", ""b/c.py""]'),
    ],
)
def test_every_usual_layout_gives_the_same_example(text):
    (draft,) = parse(text)

    assert (draft.input, draft.expected) == (INPUT, EXPECTED)


def test_other_columns_are_metadata_for_triage_and_input_for_other_graphs():
    text = "id,title,team,expected.kind\n7,Crash,web,bug"
    (issue,), (other,) = parse(text), parse(text, "echo")

    assert (issue.key, issue.metadata) == ("7", {"team": "web"})
    assert other.input == {"title": "Crash", "team": "web"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"title": "A"}\n\n{"title": "B",\n', "line 3: this is not valid JSON"),
        ('[{"title": "A"},\n{"title": "B"},\n]', "not valid JSON .* on line 3, column 1"),
        ('[{"title": "A"}\n{"title": "B"}]', "not valid JSON .* on line 2, column 1"),
        ('```json\n{"title": "A"}\n```', "line 1: take away the Markdown fence"),
        ("\n```csv\ntitle,kind\nA,bug\n```", "line 2: take away the Markdown fence"),
        ('# Mine\n{"title": "A"}', "line 1: this is not valid JSON"),
        ('[\n{"title": "A"},\n{"title": "B", "files": 3}]', "line 3, item 2: .*list of paths"),
        ('{"title": "A"}\n7', "line 2: an example must be a JSON object"),
        ('[{"title": "A"},\n', "never closed"),
        ('title,kind\n"A\nB",bug\nC,defect', 'line 4: the kind "defect" is not one of'),
        ("title,kind\nA, or B,bug", "line 2: it has 3 cells"),
        ('title,kind\nA,bug\n"B,bug\nC,bug', "line 3: a quote is unclosed"),
        ("title,\nA, or B", "line 2: it has 2 cells"),
        ('input\n"{""title"": A}"', 'line 2: "input" begins like a JSON object'),
        ("title,Title\nA,B", "is there twice"),
        ("title,kind\nA,bug\nA,question", "line 3: it contradicts cases, line 2"),
        ("name,kind\nA,bug", "line 2: it needs a title"),
        ('{"input": "text"}', "line 1: the input must be a JSON object"),
        ('{"title": "A", "output": {}, "expected": {}}', "a second time"),
        ('{"title": "A", "files": 3}', "a list of paths"),
        ("title,kind\n", "holds no examples"),
        ("", "holds no examples"),
    ],
)
def test_a_bad_row_is_named_by_line_and_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse(text)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text('title,;"\n\t {}[]:1.input'), st.sampled_from(["triage", "echo"]))
def test_any_text_gives_examples_or_a_clear_refusal(text, graph):
    try:
        assert all(isinstance(draft.input, dict) for draft in parse(text, graph))
    except InvalidInput as error:
        assert error.message.startswith("cases")


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.text('ab,;"\n\t|é[{\u2028', min_size=1).map(str.strip).filter(bool), min_size=1),
    st.sampled_from(",;\t|"),
)
def test_text_survives_a_spreadsheet(titles, delimiter):
    file = io.StringIO()
    rows = [("id", "title"), *enumerate(titles)]
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)

    assert [draft.input["title"] for draft in parse(file.getvalue())] == titles


def test_nothing_is_imported_when_one_row_is_bad(shop_repository, write_dataset):
    file = write_dataset([FLAT, FLAT | {"repository": "gone"}])

    with pytest.raises(CommandError, match='line 2: The repository "gone" is not registered'):
        call_command("import_dataset", "mine", file)

    assert not Dataset.objects.exists()


def test_importing_again_updates_examples_and_replace_drops_the_rest(
    shop_repository, write_dataset
):
    call_command("import_dataset", "mine", write_dataset([FLAT, FLAT | {"title": "Other"}]))
    changed = write_dataset([FLAT | {"kind": "question"}])

    call_command("import_dataset", "mine", changed)
    assert [e.expected["kind"] for e in Example.objects.order_by("pk")] == ["question", "bug"]

    call_command("import_dataset", "mine", changed, "--replace")
    assert Example.objects.get().expected["kind"] == "question"


def test_an_example_keeps_the_text_that_its_issue_url_had(github, shop_on_github, write_dataset):
    issue = github.add_issue("acme/shop", title="Crash", body="On checkout")

    call_command(
        "import_dataset", "mine", write_dataset([{"input": {"issue_url": issue["html_url"]}}])
    )

    assert Example.objects.get().input["body"] == "On checkout"
