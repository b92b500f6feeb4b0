"""What misleads a search in a real checkout."""

import pytest

from jobs.triage.code.index.build import build_index
from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.issue_forms import read_forms
from jobs.triage.graph.kinds import classify_kind
from jobs.triage.graph.project import own_names
from jobs.triage.graph.ranking.model import rank_files, shortlist
from tests.support.fixtures_code import write_tree

ROUND = "function roundCents(amount) {\n  if (amount) return Math.floor(amount * 100) / 100\n}\n"
HELP = "Skips the empty rows of a ledger when the totals are printed to the terminal"
FILES = {
    "package.json": '{\n  "name": "tally"\n}',
    "src/tally.js": "function tally(rows) {\n  return rows\n}\n",
    "src/money.js": ROUND,
    "src/api.js": "function sumLedger(ledger) {\n  return roundCents(ledger.sum)\n}\n",
    "src/usage.js": f'const usage = ["--skip-empty", "{HELP}"]\n',
    "src/print.js": "function print(totals, rows) {\n  if (flags.skip_empty) rows.pop()\n}\n",
    "src/locale/hu.js": "const locale = { ordinal: n => n }\n",
    "src/locale/pl.js": "const locale = { ordinal: n => n + ordinal(n) }\n",
    "dist/tally.js": f"// built\n{ROUND}",
    "types/money.d.ts": "export function roundCents(amount: number): number\n",
    "test/money.test.js": "it('halfpennies vanish', () => check(1.005))\n",
    ".github/ISSUE_TEMPLATE/a.yml": "name: Report\nlabels: [bug]\nbody:\n"
    "  - attributes: {label: 'What went sideways?'}\n  - 7",
    ".github/ISSUE_TEMPLATE/b.md": "---\nname: Feature idea\n---\n## Your wish\nDoes it crash?\n",
    ".github/ISSUE_TEMPLATE/c.md": "---\nname: Bug\nlabels: help wanted\n---\n## The mishap\n",
    ".github/ISSUE_TEMPLATE/broken.yml": "name: [",
}


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tally")
    build_index(write_tree(folder / "source", FILES), folder / "index")
    return IndexedCode(folder / "index")


@pytest.mark.parametrize(
    ("title", "body", "path", "reason"),
    [
        ("`roundCents` is off", "", "src/money.js", "Defines `roundCents`"),
        ("Oops", "at /app/tally/dist/tally.js:3:9", "src/money.js", "by way of `dist/tally.js`"),
        ("Oops", "at roundCents (/m/tally/x.cjs:88:1)", "src/money.js", "by way of `x.cjs`"),
        ("Wrong ordinal in Hungarian", "", "src/locale/hu.js", "locale for Hungarian"),
        ("--skip-empty drops rows", HELP, "src/print.js", "Line 2 uses `skip_empty`"),
        ("Halfpennies vanish from an amount", "", "src/money.js", "`test/money.test.js`"),
    ],
)
def test_the_source_comes_first_with_a_reason_to_check(code, title, body, path, reason):
    findings = rank_files(read_evidence(title, body), code)
    assert findings[0]["path"] == path
    assert reason in findings[0]["reason"]
    assert "dist/tally.js" not in [found["path"] for found in findings]


def test_a_call_is_followed_from_the_function_that_is_named(code):
    findings = rank_files(read_evidence("`sumLedger` gives a wrong amount", ""), code)
    assert "`roundCents`, which `sumLedger` in `src/api.js` uses" in findings[1]["reason"]


@pytest.mark.parametrize(
    ("body", "counts"),
    [
        ("See src/money.js", True),
        ("https://example.com/acme/tally/blob/main/src/money.js#L2", True),
        ("https://example.com/acme/other/blob/main/src/money.js#L2", False),
        ("DEBUG|src/money.js:2: rounding", False),
        ("2024-05-01 10:00:00 INFO src/money.js:2 rounding", False),
        ("I call `tally()` from Tally.js or tally.js", False),
    ],
)
def test_a_mention_in_passing_is_no_clue(code, body, counts):
    suspects, _ = shortlist(read_evidence("The amount is off", body), code)
    clues = {clue.signal for suspect in suspects.values() for clue in suspect.clues}
    assert bool(clues & {"path", "path_in_output", "name"}) == counts


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ("### What went sideways?\n\nHi, my totals differ, thanks", "bug"),
        ("## The mishap\nHi, my totals differ, thanks", "bug"),
        ("**Describe the bug**\nHi, my totals differ, thanks", "bug"),
        ("## Your wish\nDoes it crash?\nHi, my totals differ, thanks", "feature"),
        ("Hi, my totals differ, thanks", "question"),
    ],
)
def test_the_form_that_was_filled_in_tells_the_kind_and_is_no_evidence(code, body, kind):
    evidence = read_evidence("Totals", body, forms=read_forms(code))
    assert classify_kind(evidence, body) == kind
    assert "crash" not in evidence.text


@pytest.mark.parametrize(
    ("title", "is_named"),
    [("Wrong ordinal in Polish", True), ("Polish the ordinal", False), ("UI polish", False)],
)
def test_polish_is_a_locale_only_as_a_language(code, title, is_named):
    findings = rank_files(read_evidence(title, ""), code)
    assert any("locale for Polish" in found["reason"] for found in findings) == is_named


@pytest.mark.parametrize(("name", "names"), [("@tally/monorepo", {"tally"}), ("root", set())])
def test_a_placeholder_is_not_the_projects_name(tmp_path, name, names):
    """If it were, every link to the project's own files would seem to lead elsewhere."""
    files = {"package.json": f'{{\n  "name": "{name}"\n}}', "README.md": "# Overview\n"}
    build_index(write_tree(tmp_path / "source", files), tmp_path / "index")
    assert own_names(IndexedCode(tmp_path / "index")) == names


def reasons(tmp_path, files, title):
    build_index(write_tree(tmp_path / "source", files), tmp_path / "index")
    findings = rank_files(read_evidence(title, ""), IndexedCode(tmp_path / "index"))
    return {found["path"]: found["reason"] for found in findings}


def test_a_test_speaks_only_for_the_nearest_file_of_its_name(tmp_path):
    files = dict.fromkeys(("rest/server.go", "rpc/server.go"), "func flush() {}\n")
    given = reasons(tmp_path, files | {"rest/server_test.go": "// flush stalls"}, "A flush stalls")
    assert [path for path in given if "Its test" in given[path]] == ["rest/server.go"]


def test_a_reason_says_when_the_function_is_only_a_guess(tmp_path):
    files = {"a.py": "class CartView:\n    def discount(self):\n        return 0\n"}
    assert reasons(tmp_path, files, "CartView has no discount")["a.py"] == (
        "Defines `CartView`, which the issue names; in it, `discount` is closest in wording."
    )


@pytest.mark.parametrize(
    ("heading", "is_kept"),
    [
        ("#### What version of tally are you using?", False),
        ("#### How did you install tally?", False),
        ("**Environment (please complete the following information):**", False),
        ("### The total is wrong in every version that I tried", True),
    ],
)
def test_what_a_form_asks_of_the_setup_is_no_evidence(heading, is_kept):
    assert ("homebrew" in read_evidence("Totals", f"{heading}\nhomebrew").text) == is_kept


def test_a_pasted_line_leads_to_its_file(code):
    body = "```\nif (amount) return Math.floor(amount * 100) / 100\n```"
    first = rank_files(read_evidence("Odd", body), code)[0]
    assert first["path"] == "src/money.js"
    assert "Holds a line that the issue quotes, at line 2" in first["reason"]


@pytest.mark.parametrize(("title", "counts"), [("Tally fails", False), ("Ledger fails", True)])
def test_the_projects_name_in_a_title_is_no_clue(code, title, counts):
    suspects, _ = shortlist(read_evidence(title, ""), code)
    signals = ("title_in_file", "title_in_path", "rare_word", "spelled_in_title")
    assert any(each.signals[name] for each in suspects.values() for name in signals) == counts


def test_a_maven_project_does_not_go_by_its_parents_name(tmp_path):
    pom = "<parent>\n  <artifactId>base</artifactId>\n</parent>\n<artifactId>tally</artifactId>"
    build_index(write_tree(tmp_path / "source", {"pom.xml": pom}), tmp_path / "index")
    assert own_names(IndexedCode(tmp_path / "index")) == {"tally"}


def test_a_unit_test_in_a_source_file_defines_nothing(tmp_path):
    files = {"a.rs": "#[test]\nfn skip_empty() {}\n", "b.rs": "#[inline]\nfn skip_empty() {}\n"}
    given = reasons(tmp_path, files, "skip_empty drops rows")
    assert [path for path in given if given[path].startswith("Defines")] == ["b.rs"]


def test_a_method_that_the_body_names_is_cited_before_a_guess(tmp_path):
    text = "class Cart:\n    def discount(self): ...\n    def total(self): ...\n"
    build_index(write_tree(tmp_path / "source", {"a.py": text}), tmp_path / "index")
    evidence = read_evidence("`Cart` has no discount", "See `Cart.total`.")
    assert rank_files(evidence, IndexedCode(tmp_path / "index"))[0]["symbol"] == "Cart.total"
