"""Read one issue from a file: Markdown, plain text or GitHub's JSON."""

import json
import re
from dataclasses import dataclass
from typing import Any

from jobs.errors import InvalidInput
from jobs.triage.evidence import as_typed

_LONGEST_TITLE = 256
_FRONT_MATTER = re.compile(r"---[ \t]*\n(.*?)\n---[ \t]*(?:\n|\Z)", re.DOTALL)
_TITLE_FIELD = re.compile(r"^title:[ \t]*(['\"]?)(.+?)\1[ \t]*$", re.MULTILINE | re.IGNORECASE)
_TITLE_MARKS = re.compile(r"^(#{1,6}\s+|(title|subject):\s*)|\s+#+$", re.IGNORECASE)
_UNDERLINE = re.compile(r"\A[=-]{3,}[ \t]*(\n|\Z)")


@dataclass(frozen=True)
class IssueText:
    title: str
    body: str


def parse_issue(text: str, *, name: str) -> IssueText:
    text = as_typed(text).strip()
    if not text:
        raise InvalidInput(f"{name} is empty.")
    # A title may well start with a bracket, as in "[Bug] ...".
    if name.lower().endswith(".json") or re.match(r'(\[\s*)?\{\s*"', text):
        try:
            return _from_json(json.loads(text, strict=False), name)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InvalidInput(f"{name} is not valid JSON: {error}.") from None
    return _from_prose(text, name)


def _from_json(issue: Any, name: str) -> IssueText:
    if isinstance(issue, list):
        if len(issue) != 1:
            raise InvalidInput(f"{name} holds {len(issue)} issues. Give a file with one.")
        (issue,) = issue
    if isinstance(issue, dict) and isinstance(issue.get("issue"), dict):  # a webhook's payload
        issue = issue["issue"]
    title = issue.get("title") if isinstance(issue, dict) else None
    if not isinstance(title, str) or not title.strip():
        raise InvalidInput(f'{name} has no "title".')
    body = issue.get("body") or ""
    if not isinstance(body, str):
        raise InvalidInput(f'The "body" in {name} is not text.')
    return IssueText(" ".join(as_typed(title).split()), body.replace("\r\n", "\n").strip())


def _from_prose(text: str, name: str) -> IssueText:
    if front := _FRONT_MATTER.match(text):
        text = text[front.end() :].strip()
        if (field := _TITLE_FIELD.search(front[1])) and field[2].strip("'\" "):
            return IssueText(field[2], text)
    text = re.sub(r"\A(<!--.*?-->\s*)+", "", text, flags=re.DOTALL)
    first, _, rest = text.partition("\n")
    title = _TITLE_MARKS.sub("", first.strip()[: 2 * _LONGEST_TITLE])
    if not title:
        raise InvalidInput(f"{name} has no title on its first line.")
    if len(title) > _LONGEST_TITLE:  # a paragraph, which must not lose its end
        return IssueText(title[:_LONGEST_TITLE], text)
    return IssueText(title, _UNDERLINE.sub("", rest).strip("\n"))
