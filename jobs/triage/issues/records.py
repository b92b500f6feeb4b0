"""Read issues as GitHub, GitLab, Jira or a user's own spreadsheet gives them."""

import re
from dataclasses import dataclass
from typing import Any

from jobs.errors import InvalidInput
from jobs.files.cells import bare_name, decode_cell
from jobs.files.notes import FileNotes
from jobs.files.records import Records, read_records
from jobs.lib.text import clean_text
from jobs.triage.graph.evidence import as_typed, shorten
from jobs.triage.issues.jira_documents import as_text
from jobs.triage.issues.models import LONGEST_TITLE, LONGEST_URL

_LONGEST_BODY = 20_000
# What trackers call each field. The first that an issue has counts.
_ENGLISH = {
    "number": ("number", "iid", "issuenumber", "issueid"),
    "key": ("issuekey", "workitemkey", "key"),
    "title": ("title", "summary"),
    "body": ("body", "description"),
    "labels": ("labels", "label"),
    "type": ("issuetype", "worktype", "type"),
    "url": ("htmlurl", "weburl", "url"),
}
# Jira names its columns in its user's language: here Spanish, Portuguese, German and French.
_TRANSLATED = {
    "key": ("clavedeincidencia", "chavedaitem", "vorgangsschlüssel", "clédeticket"),
    "title": ("resumen", "resumo", "zusammenfassung", "résumé"),
    "body": ("descripción", "descrição", "beschreibung"),
    "labels": ("etiquetas", "categorias", "stichwörter", "étiquettes"),
    "type": ("tipodeincidencia", "tipodeitem", "vorgangstyp", "typedeticket"),
}
_NAMES = {field: names + _TRANSLATED.get(field, ()) for field, names in _ENGLISH.items()}
_KNOWN_NAMES = {name for names in _NAMES.values() for name in names}
_JIRA_KEY = re.compile(r"[A-Za-z]\w*-([0-9]+)")


@dataclass(frozen=True)
class IssueRecord:
    number: int
    title: str
    body: str
    labels: list[str]
    url: str


def read_issues(
    content: bytes | str, *, name: str, sheet: str = "", encoding: str = ""
) -> tuple[list[IssueRecord], FileNotes]:
    file = read_issue_rows(content, name=name, sheet=sheet, encoding=encoding)
    records = []
    keys: dict[int, str] = {}
    for row in file.rows:
        try:
            if isinstance(row.value, dict) and row.value.get("pull_request"):
                file.notes.skipped.add("a pull request.", row.place)
                continue
            records.append(record := clean_issue(row.value))
            key = str(issue_fields(row.value).get("key", "")).upper()
            if record.number in keys:
                if keys[record.number] != key:
                    raise InvalidInput(
                        f"{key} and {keys[record.number]} would both be issue #{record.number}. "
                        "Export one project at a time."
                    )
                file.notes.warnings.add("it replaces an earlier row of its number.", row.place)
            keys[record.number] = key
        except InvalidInput as error:
            place = f"issue {row.item} of the list at line {row.line}" if row.item else row.place
            raise InvalidInput(f"{name}, {place}: {error.message}") from None
    if not records:
        raise InvalidInput(f"{name} holds no issues.")
    return records, file.notes


def read_issue_rows(
    content: bytes | str, *, name: str, sheet: str = "", encoding: str = ""
) -> Records:
    file = read_records(
        content, name=name, recognise=recognise, repeats=True, sheet=sheet, encoding=encoding
    )
    is_numbered = file.header and file.rows and _has_number(file.rows[0].value)
    while is_numbered and _is_footer(file.rows[-1].value, file.header):
        file.notes.skipped.add("a footer.", file.rows.pop().place)
    return file


def _is_footer(row: dict[str, Any], header: tuple[str, ...]) -> bool:
    """Such as Jira's "Generated at ... by ...", whose commas may have split it."""
    is_alone = list(row) == [header[0]] and len(header) > 1
    is_jiras = str(row.get(header[0])).startswith("Generated at ")
    return (is_alone or is_jiras) and not _has_number(row)


def _has_number(row: dict[str, Any]) -> bool:
    return number_in(issue_fields(row).get("number")) is not None


def recognise(column: str) -> int:
    return 2 if bare_name(column) in _KNOWN_NAMES else 0


def issue_fields(issue: dict[str, Any]) -> dict[str, Any]:
    """An issue's fields by GitHub's names, whichever tracker it is from."""
    for wrapper in ("object_attributes", "fields"):  # GitLab's webhooks, and Jira's API
        if isinstance(issue.get(wrapper), dict):
            issue = issue | issue[wrapper]
    given = {bare_name(name): value for name, value in issue.items() if value not in (None, "")}
    fields = {}
    for field, names in _NAMES.items():
        if name := next((name for name in names if name in given), None):
            fields[field] = given[name]
    if isinstance(body := fields.get("body"), dict) and body.get("type") == "doc":
        fields["body"] = as_text(body)
    # Jira's id counts across projects. The number that people know is in the key.
    if "number" not in given and (key := _JIRA_KEY.fullmatch(str(fields.get("key")).strip())):
        fields["number"] = key[1]
    else:
        fields.pop("key", None)
    return fields


def clean_issue(issue: Any) -> IssueRecord:
    if not isinstance(issue, dict):
        raise InvalidInput("An issue is an object with number, title, body and labels.")
    issue = issue_fields(issue)
    number = number_in(issue.get("number"))
    title, body = issue.get("title"), issue.get("body") or ""
    if "number" not in issue:
        raise InvalidInput('It has no "number", "iid" or "Issue key".')
    if number is None:
        raise InvalidInput(f'"number" must be a whole number, not {issue.get("number")!r:.40}.')
    if not isinstance(title, str) or not title.strip():
        raise InvalidInput(f'Issue #{number} has no "title".')
    if not isinstance(body, str):
        raise InvalidInput(f'The "body" of issue #{number} is not text.')
    labels = _label_names(issue.get("labels") or [], number)
    if "key" in issue:  # Jira says Bug or New Feature in a field of its own.
        labels += _label_names(issue.get("type") or [], number)
    return IssueRecord(
        number=number,
        title=" ".join(clean_text(as_typed(title)).split())[:LONGEST_TITLE],
        body=shorten(clean_text(body).replace("\r\n", "\n"), _LONGEST_BODY),
        labels=labels,
        url=web_address(issue.get("url")),
    )


def number_in(value: object) -> int | None:
    match = re.fullmatch(r"#?([0-9]{1,18})(?:\.0)?", str(value).strip())
    return int(match[1]) if match else None


def web_address(value: object) -> str:
    """Return the value if it is safe to show as a link, in a page or in Markdown."""
    if not isinstance(value, str) or len(value) > LONGEST_URL or not value.isprintable():
        return ""
    return value if re.fullmatch(r'https?://[^\s<>"`]+', value) else ""


def _label_names(labels: Any, number: int) -> list[str]:
    if isinstance(labels, str) and isinstance(labels := decode_cell(labels), str):
        labels = labels.split(",")
    elif isinstance(labels, dict):  # GraphQL's form
        labels = labels.get("nodes", [labels])
    listed = labels if isinstance(labels, list) else [labels]
    names = [
        label.get("name", label.get("title")) if isinstance(label, dict) else label
        for label in listed
    ]
    if not all(isinstance(name, str) for name in names):
        raise InvalidInput(f'The "labels" of issue #{number} are not names, or objects with one.')
    return [clean_text(str(name)).strip() for name in names]
