"""Read one issue from a file: Markdown, plain text, or an export of GitHub, GitLab or Jira."""

import json
import re
from dataclasses import dataclass

from jobs.errors import InvalidInput
from jobs.files.text import MEGABYTE, read_bytes, read_text
from jobs.triage.graph.evidence import as_typed
from jobs.triage.issues.records import issue_fields, read_issue_rows

MAX_ISSUE_BYTES = 32 * MEGABYTE
_LONGEST_TITLE = 256
_EXPORTS = (".json", ".jsonl", ".ndjson", ".csv", ".tsv")
_JIRA_HEADER = re.compile(r'(?=.*\bSummary\b)(.*[,;\t])?"?Issue key"?[,;\t]')
_FRONT_MATTER = re.compile(r"---[ \t]*\n(.*?)\n---[ \t]*(?:\n|\Z)", re.DOTALL)
_TITLE_FIELD = re.compile(r"^title:[ \t]*(['\"]?)(.+?)\1[ \t]*$", re.MULTILINE | re.IGNORECASE)
_TITLE_MARKS = re.compile(r"^(#{1,6}\s+|(title|subject):\s*)|\s+#+$", re.IGNORECASE)
_UNDERLINE = re.compile(r"\A[=-]{3,}[ \t]*(\n|\Z)")


@dataclass(frozen=True)
class IssueText:
    title: str
    body: str


def read_issue_file(path: str, *, sheet: str = "", encoding: str = "") -> IssueText:
    limit = MAX_ISSUE_BYTES
    if path.lower().endswith(".xlsx"):
        return _from_rows(read_bytes(path, limit=limit), path, sheet)
    return parse_issue(read_text(path, limit=limit, encoding=encoding), name=path)


def parse_issue(text: str, *, name: str) -> IssueText:
    text = as_typed(text).strip()
    if not text:
        raise InvalidInput(f"{name} is empty.")
    if name.lower().endswith(_EXPORTS) or _JIRA_HEADER.match(text) or _is_json_issue(text, name):
        return _from_rows(text, name)
    return _from_prose(text, name)


def _is_json_issue(text: str, name: str) -> bool:
    """A report may well start with a line of a JSON log, or with a bracket as in "[Bug] ..."."""
    if not re.match(r'(\[\s*)?\{\s*"', text):
        return False
    has_title = bool(re.search(r'"(title|summary)"\s*:', text, re.IGNORECASE))
    try:
        json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        # Cut short, or with a comma before its last bracket.
        return has_title and re.fullmatch(r"[]},\s]*", text[error.pos :]) is not None
    except (ValueError, RecursionError):
        return has_title
    return has_title or not name.lower().endswith((".txt", ".md", ".log"))


def _from_rows(content: bytes | str, name: str, sheet: str = "") -> IssueText:
    rows = read_issue_rows(content, name=name, sheet=sheet).rows
    if len(rows) != 1:
        raise InvalidInput(f"{name} holds {len(rows)} issues. Give a file with one.")
    issue = rows[0].value if isinstance(rows[0].value, dict) else {}
    if isinstance(issue.get("issue"), dict):  # a webhook's payload
        issue = issue["issue"]
    fields = issue_fields(issue)
    title, body = fields.get("title"), fields.get("body") or ""
    if not isinstance(title, str) or not title.strip():
        raise InvalidInput(f'{name} has no "title".')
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
