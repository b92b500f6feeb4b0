"""A project's own issue forms: which one a reporter filled in, and which words are the form's."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import yaml

from jobs.triage.graph.codebase import Codebase
from jobs.triage.graph.state import Kind

_PLACES = (
    ".github/issue_template",
    ".gitlab/issue_templates/",
    ".gitea/issue_template",
    "issue_template",
)
_MOST_FORMS = 20
_LONGEST_FORM = 30_000
_FRONT_MATTER = re.compile(r"\A---\n(.*?)\n---\n", re.DOTALL)
_KIND_WORDS: dict[Kind, str] = {
    "bug": r"(?<![a-z])(bugs?|defect|crash|regression)(?![a-z])",
    "feature": r"feature|enhancement|proposal|suggestion|idea",
    "question": r"question|support|help(?![ -]wanted)|usage",
}


@dataclass(frozen=True)
class IssueForm:
    kind: Kind | None
    lines: frozenset[str]  # as `bare` gives them


def read_forms(code: Codebase) -> list[IssueForm]:
    paths = [path for place in _PLACES for path in code.files_under(place)][:_MOST_FORMS]
    files = filter(None, map(code.read, paths))
    return [_read_form(PurePosixPath(file.path), file.text[:_LONGEST_FORM]) for file in files]


def kind_of_form(body: str, forms: Sequence[IssueForm]) -> Kind | None:
    """Go by the lines that the forms of only one kind have."""
    votes: Counter[Kind | None] = Counter()
    for line in set(map(bare, body.split("\n"))):
        kinds = {form.kind for form in forms if line in form.lines}
        if len(kinds) == 1:
            votes.update(kinds)
    # With one form for everything, using it says nothing.
    if not votes or len({form.kind for form in forms if form.kind}) < 2:
        return None
    kind, count = votes.most_common(1)[0]
    return kind if 3 * count > 2 * votes.total() else None


def bare(line: str) -> str:
    """Drop what Markdown and reporters vary: case, marks and spacing."""
    return " ".join(re.findall(r"\w+", line.lower()))


def _read_form(file: PurePosixPath, text: str) -> IssueForm:
    if file.suffix in (".yml", ".yaml"):
        about = _mapping(text)
        fields = about.get("body")
        lines = [_label_of(field) for field in fields] if isinstance(fields, list) else []
    else:
        front = _FRONT_MATTER.match(text)
        about = _mapping(front[1]) if front else {}
        # A sample in a form shows calls that a reporter may well mean.
        lines = re.sub(
            r"```.*?```", "", text[front.end() if front else 0 :], flags=re.DOTALL
        ).split("\n")
    clues = (about.get("type"), about.get("labels"), about.get("name"), file.stem)
    kind = next(filter(None, map(_kind_in, clues)), None)
    return IssueForm(kind, frozenset(filter(None, map(bare, lines))))


def _mapping(text: str) -> dict[str, Any]:
    try:
        read = yaml.load(text, yaml.BaseLoader)  # only strings, lists and mappings
    except (yaml.YAMLError, RecursionError):
        return {}
    return read if isinstance(read, dict) else {}


def _label_of(field: Any) -> str:
    match field:
        case {"attributes": {"label": str(label)}}:
            return label
    return ""


def _kind_in(clue: Any) -> Kind | None:
    words = clue if isinstance(clue, list) else [clue]
    text = " ".join(word for word in words if isinstance(word, str)).lower()
    kinds = [kind for kind, pattern in _KIND_WORDS.items() if re.search(pattern, text)]
    return kinds[0] if len(kinds) == 1 else None
