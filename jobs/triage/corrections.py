"""What a reviewer may put in place of a triage report."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jobs.errors import InvalidInput
from jobs.lib.text import clip_text
from jobs.models import Job
from jobs.triage.graph.drafts import revised_comment, revised_root_cause, revised_ticket
from jobs.triage.graph.state import Kind, Severity
from jobs.triage.reports import code_of, report_of

MOST_FILES = 10
_REVISERS = {
    "ticket_draft": revised_ticket,
    "draft_comment": revised_comment,
    "root_cause": revised_root_cause,
}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _File(_Strict):
    path: str = Field(min_length=1)
    symbol: str | None = None
    line: int = Field(default=1, ge=1)
    reason: str = ""


class _Report(_Strict):
    """The fields of a triage report that are a judgement. The others tell how it was made."""

    kind: Kind
    severity: Severity
    severity_reason: str = ""
    root_cause: str
    relevant_files: list[_File] = Field(default=[], max_length=MOST_FILES)
    similar_issues: list[dict[str, Any]] = []
    draft_comment: str = ""
    ticket_draft: str = ""


def clean_report(job: Job, changes: Any) -> dict[str, Any]:
    """Fields that are left out keep their value, but the texts follow what they repeat."""
    if not isinstance(changes, dict):
        raise InvalidInput("A triage report is a JSON object.", field="output")
    current = report_of(job) or {}
    facts = {name: value for name, value in current.items() if name not in _Report.model_fields}
    judged = {
        name: value
        for name, value in (current | changes).items()
        if name not in facts or facts[name] != value
    }
    try:
        report = _Report.model_validate(judged)
    except ValidationError as error:
        fault = error.errors()[0]
        field = clip_text(".".join(map(str, fault["loc"])), 100)
        is_extra = fault["type"] == "extra_forbidden"
        cause = "This is not a field that can be corrected" if is_extra else fault["msg"]
        raise InvalidInput(f"{field}: {cause}.", field=f"output.{field}") from None
    _check_places(job, report.relevant_files, current.get("relevant_files", []))
    corrected = facts | report.model_dump()
    return corrected | _followers(current, corrected)


def _followers(before: dict[str, Any], after: dict[str, Any]) -> dict[str, str]:
    """The texts that the reviewer left alone, and that would now contradict the report."""
    if not before:
        return {}
    before, follow = {"severity_reason": "", "relevant_files": []} | before, {}
    if before["severity"] != after["severity"] and _is_kept("severity_reason", before, after):
        follow["severity_reason"] = "Set by a reviewer."
    for name, revise in _REVISERS.items():
        if _is_kept(name, before, after):
            follow[name] = revise(before, after | follow)
    return follow


def _is_kept(name: str, before: dict[str, Any], after: dict[str, Any]) -> bool:
    return bool(after[name]) and after[name] == before.get(name)


def _check_places(job: Job, files: list[_File], earlier: list[dict[str, Any]]) -> None:
    """A mistyped path would be served, posted and learnt from. Earlier ones may have moved."""
    known = {(file["path"], file["line"]) for file in earlier}
    added = [file for file in files if (file.path, file.line) not in known]
    if not added or (code := code_of(job)) is None:
        return
    for file in added:
        facts, path = code.facts(file.path), clip_text(file.path, 200)
        if facts is None:
            raise InvalidInput(f"The repository has no file {path}.", field="output.relevant_files")
        if file.line > max(facts.line_count, 1):
            raise InvalidInput(
                f"{path} has only {facts.line_count} lines.", field="output.relevant_files"
            )
