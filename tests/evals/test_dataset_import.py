"""The three ways in: import_dataset, run_evals and the console."""

import io

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command
from playwright.sync_api import expect

from evals.models import Example
from tests.evals.conftest import PROJECT

URL = "/admin/evals/dataset/import/"
GERMAN = "Meine Fälle\nFrage;Antwort\nLima;Lima\n;\n<b>Köln</b>;<b>Köln</b>\n".encode()
POLISH = "question,answer\nWhich port?,Gdańsk\n".encode("cp1250")
FLAGS = ("--graph", "qa", "--input-column", "Frage", "--expected-column", "Antwort=answer")


@pytest.fixture
def file(run, settings, tmp_path):
    settings.AGENTOPS_GRAPHS = str(PROJECT / "langgraph.json")
    (tmp_path / "cases.csv").write_bytes(GERMAN)
    return str(tmp_path / "cases.csv")


def test_a_dry_run_says_how_a_file_is_read_and_stores_nothing(file):
    out = io.StringIO()
    call_command("import_dataset", "mine", file, *FLAGS, "--dry-run", stdout=out)

    assert "Antwort -> expected.answer" in out.getvalue()
    assert not Example.objects.exists()

    call_command("import_dataset", "mine", file, *FLAGS)
    assert Example.objects.filter(expected={"answer": "<b>Köln</b>"}).exists()


def test_the_commands_read_a_code_page_only_once_it_is_named(file, tmp_path, run_evals):
    (tmp_path / "cases.csv").write_bytes(POLISH)
    for command in (("import_dataset", "mine"), ("run_evals", "--dataset")):
        with pytest.raises(CommandError, match=r"cases\.csv, line 2: .* with --encoding"):
            call_command(*command, file, "--graph", "qa")

    call_command("import_dataset", "mine", file, "--graph", "qa", "--encoding", "cp1250")
    outcome = run_evals("--dataset", file, "--graph", "qa", "--encoding", "cp1250")

    assert Example.objects.get().expected == {"answer": "Gdańsk"}
    assert outcome["results"][0]["expected"] == {"answer": "Gdańsk"}


def test_the_console_reads_a_code_page_only_once_it_is_named(file, reviewer_client):
    form = {"name": "mine", "graph": "qa"}
    page = reviewer_client.post(URL, form | {"file": SimpleUploadedFile("cases.csv", POLISH)})
    assert "cases.csv, line 2: this is not UTF-8" in page.text
    assert "with “Encoding”" in page.text
    assert 'name="encoding"' in page.text

    form |= {"kept": page.context["form"].kept, "encoding": "cp1250"}
    shown = reviewer_client.post(URL, form).context["form"]
    reviewer_client.post(URL, form | {"previewed": shown.state(), "import": ""})

    assert Example.objects.get().expected == {"answer": "Gdańsk"}


def test_a_right_answer_scores_five(file, run_evals):
    outcome = run_evals("--dataset", file, *FLAGS)

    assert outcome["score"] == 5
    assert "Frage -> input.question" in outcome.stderr


def test_a_right_reply_of_a_chat_scores_five(file, run_evals, write_dataset):
    chat = {"messages": [{"role": role, "content": "Hi"} for role in ("user", "assistant")]}

    assert run_evals("--graph", "chat", "--dataset", write_dataset([chat]))["score"] == 5


def test_only_what_was_previewed_is_imported(file, reviewer_client):
    form = {"name": "mine", "graph": "qa", "import": ""}
    upload = SimpleUploadedFile("cases.csv", b"question,answer\nPeru?,Lima")
    shown = reviewer_client.post(URL, form | {"file": upload}).context["form"]
    form |= {"kept": shown.kept, "previewed": shown.state()}

    assert "Nothing is stored yet" in reviewer_client.post(URL, form | {"graph": "chat"}).text
    assert not Example.objects.exists()

    reviewer_client.post(URL, form)
    assert Example.objects.get().expected == {"answer": "Lima"}


def test_the_console_asks_for_columns_and_previews_before_it_stores(file, page_as, reviewer):
    page = page_as(reviewer)
    page.goto(URL)
    page.get_by_label("Name", exact=True).fill("mine")
    page.get_by_label("Graph").select_option("qa")
    page.get_by_label("File", exact=True).set_input_files(file)
    page.get_by_role("button", name="Preview").click()
    expect(page.get_by_text("Say which column is which")).to_be_visible()

    page.get_by_label("Expected columns").fill("Antwort")
    page.get_by_role("button", name="Preview").click()
    expect(page.get_by_text("<b>Köln</b>").first).to_be_visible()
    assert not Example.objects.exists()

    page.get_by_role("button", name="Import 2 examples").click()
    expect(page.get_by_text("Examples imported into mine: 2.")).to_be_visible()
