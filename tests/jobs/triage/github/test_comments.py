import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from jobs.models import Job
from jobs.triage.code.models import Repository
from jobs.triage.github.comments import ZERO_WIDTH_SPACE, make_inert, write_comment
from jobs.triage.github.models import GitHubRepository, Issue
from tests.fakes.github import LONGEST_COMMENT, TOKEN

COMMIT = "c0ffee12" * 5
ACTIVE = re.compile(r"@\w|#\d|\bGH-\d|https?://|\bwww\.|github\.com", re.IGNORECASE)
PIECES = [
    *("@", "&#64;", "&commat;", "#", "&num;", "1", "&#49;", "GH", "-", "\\", "`", "\n", " "),
    *(
        "https",
        ":",
        "/",
        "//",
        "www",
        ".",
        "name",
        "[",
        "]",
        "(",
        ")",
        "!",
        "<",
        ">",
        "<!--",
        "-->",
    ),
]


def comment(source="/srv/shop", corrected=None, **changes):
    report = {
        "kind": "bug",
        "severity": "HIGH",
        "severity_reason": "It crashes.",
        "root_cause": "A division by zero.",
        "relevant_files": [{"path": "a b/cart.py", "line": 3, "symbol": "Cart", "reason": "Here."}],
        "similar_issues": [{"number": 4, "title": "An earlier crash", "url": None}],
        "draft_comment": "Thanks for the report.",
        "commit": COMMIT,
    } | changes
    job = Job(output=report, corrected_output=corrected and report | corrected, confidence=0.8)
    repository = GitHubRepository(repository=Repository(name="shop", source=source))
    return write_comment(job, Issue(repository=repository, full_name="acme/shop", number=9))


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_no_text_renders_as_a_mention_reference_link_or_html(text):
    for block in MarkdownIt().parse(make_inert(text, 1000)):
        tokens = block.children or [block]
        assert not {t.type for t in tokens} & {"link_open", "image", "html_inline", "html_block"}
        assert not any(ACTIVE.search(token.content) for token in tokens)


def test_every_field_is_made_inert_and_holds_no_secret(github):
    key = "ghp_" + "a1B2" * 9
    text = (
        f"@octocat @acme/team fixes #12 GH-3 https://github.com/a/b/issues/1 {TOKEN} {key}\n/close"
    )

    body = comment(
        **dict.fromkeys(["root_cause", "draft_comment", "severity_reason"], text),
        relevant_files=[{"path": text, "line": 1, "symbol": text, "reason": text}],
        similar_issues=[{"number": 4, "title": text}],
    )

    assert body.count("octocat") == 7
    assert not ACTIVE.search(body)
    assert not any(unwanted in body for unwanted in (TOKEN, key, "\n/close"))


def test_ordinary_prose_and_code_are_unchanged():
    text = (
        "# Title\n\n**Look** at `cart.py:11`, where a < b & c.\n\n```py\nitems[0] = 1  # one\n```"
    )

    assert make_inert(text, 1000) == text
    assert make_inert("@property", 1000) == f"@{ZERO_WIDTH_SPACE}property"


@pytest.mark.parametrize("filler", ["@", "`", "é"])
def test_the_largest_report_fits_a_comment(github, filler):
    text = filler * 100_000

    body = comment(
        source="https://github.com/acme/shop",
        **dict.fromkeys(["root_cause", "draft_comment", "severity_reason"], text),
        relevant_files=[{"path": text, "line": 1, "symbol": text, "reason": text}] * 10,
        similar_issues=[{"number": 1, "title": text}] * 10,
    )

    assert len(body) < LONGEST_COMMENT


def test_an_open_code_block_does_not_swallow_the_rest():
    html = MarkdownIt().render(comment(draft_comment="Try:\n````py\nx = 1\n```"))

    assert "<strong>Kind:</strong> bug" in html


def test_files_are_linked_only_where_github_has_the_commit(github):
    link = f"(https://github.com/acme/shop/blob/{COMMIT}/a%20b/cart.py#L3)"

    assert link in comment(source="git@github.com:acme/shop.git")
    assert "/blob/" not in comment(source="/srv/shop")


def test_prose_that_a_correction_outdates_is_left_out_unless_it_was_rewritten():
    moved = {"relevant_files": [{"path": "other.py", "line": 1}]}

    assert "Thanks" in comment(corrected={"severity": "LOW"})
    assert "It crashes" not in comment(corrected={"severity": "LOW"})
    assert not re.search("Thanks|division", comment(corrected=moved))
    assert "See other.py" in comment(corrected=moved | {"draft_comment": "See other.py"})
