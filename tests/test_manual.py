import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
INDEX = ROOT / "docs/README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
SOURCE_FOLDERS = ("agentops_site", "docker", "evals", "jobs", "observability", "templates")


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken(targets):
    return [
        f"{target.relative_to(ROOT)}#{anchor}"
        for target, anchor in targets
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def pages_named_in_the_source():
    for folder in SOURCE_FOLDERS:
        for file in (ROOT / folder).rglob("*"):
            if file.suffix in {".py", ".html", ".txt", ".js", ".yml"} or file.name == "Dockerfile":
                named = re.findall(r"(?<![\w/])(docs/[\w/-]+\.md)#?([\w-]*)", file.read_text())
                yield from ((ROOT / path, anchor) for path, anchor in named)


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *PAGES], ids=lambda page: str(page.relative_to(ROOT))
)
def test_every_link_leads_to_a_file_and_its_heading(page):
    assert broken(links(page)) == []


def test_the_readme_leads_to_the_index_and_the_index_to_every_page():
    assert INDEX in {target for target, _ in links(README)}
    assert set(PAGES) - {target for target, _ in links(INDEX)} == {INDEX}


def test_every_page_that_the_source_names_exists():
    named = list(pages_named_in_the_source())

    assert named
    assert broken(named) == []
