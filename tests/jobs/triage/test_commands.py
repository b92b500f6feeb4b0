import io
import json

import openpyxl
import pytest
from django.core.management import CommandError, call_command
from rich.console import Console

from jobs.models import Job, Purpose
from jobs.services.permissions import SYSTEM
from jobs.triage.examples import EXAMPLES, run_examples
from jobs.triage.graph.nodes.writer import UNANSWERED
from tests.support.fixtures_code import CRASH

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def triage(shop_folder, tmp_path, monkeypatch):
    def run(text, *flags, typed="", encoding="utf-8"):
        (issue := tmp_path / "issue.md").write_text(text, encoding=encoding)
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        call_command("triage", "--repo", shop_folder, issue, *flags, stdout=(out := io.StringIO()))
        return out.getvalue()

    return run


def test_add_repository_says_what_it_indexed_and_how_to_replace_it(shop_folder):
    call_command("add_repository", "shop", shop_folder, stdout=(out := io.StringIO()))
    assert out.getvalue() == "Indexed shop: 6 files.\n"
    with pytest.raises(CommandError, match="--replace"):
        call_command("add_repository", "shop", shop_folder / "web")


def test_triage_prints_the_report_with_each_agents_cost(triage):
    printed = triage(f"# Café [bold]crash\x1b[2J\n{CRASH['body']}", encoding="utf-16")
    assert "Café [bold]crash\n" in printed
    assert "shop/cart.py:11" in printed
    assert ["0", "$0.000000"] in [
        line.split()[2:] for line in printed.splitlines() if line.startswith("codebase_search")
    ]


def test_triage_reads_a_code_page_only_once_it_is_named(triage):
    with pytest.raises(CommandError, match=r"issue\.md, line 1: .* with --encoding"):
        triage("No carts in Gdańsk", encoding="cp1250")

    triage("No carts in Gdańsk", "--encoding", "cp1250", encoding="cp1250")

    assert Job.objects.get().input["title"] == "No carts in Gdańsk"


def test_triage_takes_the_sheet_that_it_asks_for(shop_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO())
    book = openpyxl.Workbook()
    for name in ("Old", "New"):
        sheet = book.create_sheet(name)
        sheet.append(["title", "body"])
        sheet.append([f"{name} crash", CRASH["body"]])
    book.save(file := tmp_path / "issue.xlsx")

    with pytest.raises(CommandError, match="Old, New: choose one with --sheet"):
        call_command("triage", "--repo", shop_folder, file)
    call_command("triage", "--repo", shop_folder, file, "--sheet", "New", stdout=io.StringIO())

    assert Job.objects.get().input["title"] == "New crash"


def test_triage_says_what_it_indexed_and_warns_again_by_name(triage, shop_folder, capsys):
    (shop_folder / ".gitignore").write_text("*.py\nweb/")
    name = json.loads(triage("The cart is broken", "--json"))["input"]["repository"]
    assert "Left out (ignored by git): folders 3" in capsys.readouterr().err

    triage("The cart is broken", "--repo", name)
    assert "No source code was found" in capsys.readouterr().err


def test_triage_uses_an_answer_from_the_terminal(triage):
    job = json.loads(triage("The cart is broken", "--json", typed=CRASH["body"]))
    assert job["status"] == "completed"
    assert job["output"]["relevant_files"][0]["line"] == 11
    assert job["confidence"] == job["output"]["confidence"] >= 0.5


def test_triage_goes_on_when_there_is_no_answer(triage):
    job = json.loads(triage("The cart is broken", "--json"))
    assert UNANSWERED in job["output"]["root_cause"]


def test_examples_run_once_and_only_the_vague_one_is_doubtful():
    console = Console(file=io.StringIO(), width=200)
    run_examples(caller=SYSTEM, console=console)
    run_examples(caller=SYSTEM, console=console)

    jobs = Job.objects.filter(purpose=Purpose.EXAMPLE, tags=["example"]).order_by("created_at")
    assert [job.confidence >= 0.5 for job in jobs] == [True] * (len(EXAMPLES) - 1) + [False]
    assert [job.output["kind"] for job in jobs] == ["bug", "feature", "question", "bug"]
    assert console.file.getvalue().count("1. utils/dateparse.py") == 1
    assert console.file.getvalue().endswith("/admin/review/reviewitem/\n")
