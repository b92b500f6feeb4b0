"""The written parts of a report, made from the evidence alone. They name no cause."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jobs.triage.graph.calibration import CONFIDENT
from jobs.triage.graph.prompts import Draft
from jobs.triage.graph.state import Finding, SimilarIssue, TriageState, full_body
from jobs.triage.graph.traces import read_frames

_MOST_PLACES = 3
_WORTH_NAMING = 0.12  # the chance below which a further file is only noise
_LIKELY_DUPLICATE = 0.45

_KIND_NAMES = {"bug": "a bug", "feature": "a feature request", "question": "a question"}
_LEADS = {
    "bug": "The likeliest place for the fault is",
    "feature": "The likeliest place for the change is",
    "question": "The code that it seems to be about is",
}
_NO_MATCH = "Nothing in the code matches the issue."
_CORRECTED = "A reviewer has corrected this report. What follows holds over the text above."
# Parts of a ticket and a comment, as they are written below.
_RATING = re.compile(r"^Kind: \w+\. Severity: \w+\..*", re.MULTILINE)
_PLACES = re.compile(rf"^Where to start.*:\n(?:\n- .*)+|^{re.escape(_NO_MATCH)}$", re.MULTILINE)
_LISTED = re.compile(r"(?<=It may be here:\n\n)- .*(?:\n- .*)*")
_SHOWS_HOW = re.compile(r"```|>>>|reproduc|\bsteps\b|^(?:\t| {4}|\$ |\d\. )", re.I | re.MULTILINE)


def draft_from_evidence(state: TriageState) -> Draft:
    findings, sure = state.get("findings", []), state["supervisor_confidence"] >= CONFIDENT
    others = [found for found in findings[1:_MOST_PLACES] if found["chance"] >= _WORTH_NAMING]
    named = findings[:1] + others
    return Draft(
        root_cause=_root_cause(state, findings, sure),
        draft_comment=_comment(state, named, sure),
        ticket_draft=_ticket(state, named, sure),
    )


def _root_cause(state: TriageState, findings: list[Finding], sure: bool) -> str:
    if not findings:
        return _NO_MATCH
    opening = _LEADS[state["kind"]] if sure else "The evidence is not conclusive. Its best lead is"
    unknown = "The cause itself is not established." if state["kind"] == "bug" else ""
    cause = state.get("explanation") or unknown
    return f"{opening} {_lead(findings[0])} {cause}".strip()


def _comment(state: TriageState, named: list[Finding], sure: bool) -> str:
    parts = [f"Thanks for writing in. Automated triage {_reading(state)}."]
    # Pages from the web are unchecked, so only the team sees them.
    if twins := [issue for issue in state.get("similar_issues", []) if _is_twin(issue)]:
        numbers = ", ".join(f"#{issue['number']}" for issue in twins[:_MOST_PLACES])
        parts.append(f"It closely resembles {numbers}. Please check whether it is the same.")
    if sure:
        parts.append(f"{_LEADS[state['kind']]} {_lead(named[0])}")
    elif named and named[0]["chance"] >= 2 * _WORTH_NAMING and not state["is_thin"]:
        parts.append(f"A search of the code was not conclusive. It may be here:\n\n{_list(named)}")
    else:
        parts.append("A search of the code gave no useful lead.")
    body = full_body(state)
    if state["kind"] == "bug" and not (sure or _SHOWS_HOW.search(body) or read_frames(body)):
        parts.append("Steps to reproduce it, your version and any error message would help.")
    elif not sure and state["is_thin"]:
        parts.append("Could you say more about what you are trying to do?")
    return "\n\n".join(parts)


def _ticket(state: TriageState, named: list[Finding], sure: bool) -> str:
    parts = [
        f"# {state['title']}",
        _rating(state),
    ]
    if named:
        heading = (
            "Where to start" if sure else "Where to start, though the evidence is not conclusive"
        )
        parts.append(f"{heading}:\n\n{_list(named)}")
    else:
        parts.append(_NO_MATCH)
    for source, heading in (("issue", "Similar issues"), ("web", "On the web, unchecked")):
        found = [issue for issue in state.get("similar_issues", []) if issue["source"] == source]
        if found:
            parts.append("\n".join([f"{heading}:\n", *map(_reference, found[:_MOST_PLACES])]))
    return "\n\n".join(parts)


def revised_ticket(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """The ticket of a corrected report. Prose cannot be rewritten, so it gains the new facts."""
    ticket: str = after["ticket_draft"]
    files, changes = after["relevant_files"], []
    if _rating(before) != _rating(after):
        changes.append((_RATING, _rating(after)))
    if before["relevant_files"] != files:
        changes.append((_PLACES, f"Where to start:\n\n{_list(files)}" if files else _NO_MATCH))
    for part, text in changes:
        if found := part.search(ticket):
            ticket = ticket[: found.start()] + text + ticket[found.end() :]
        else:
            ticket = "\n\n".join([ticket, *([] if _CORRECTED in ticket else [_CORRECTED]), text])
    return ticket


def revised_comment(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    comment = _with_new_lead(after["draft_comment"], before, after)
    if before["relevant_files"] != (files := after["relevant_files"]) and files:
        comment = _LISTED.sub(lambda _: _list(files[:_MOST_PLACES]), comment)
    return comment.replace(_reading(before), _reading(after))


def revised_root_cause(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    return _with_new_lead(after["root_cause"], before, after)


def _with_new_lead(text: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """Only a sentence that was written here is replaced, and never a model's or a person's."""
    old, new = before["relevant_files"], after["relevant_files"]
    return text.replace(_lead(old[0]), _lead(new[0])) if old and new else text


def _lead(found: Finding) -> str:
    return f"{_place(found)}. {found['reason']}".strip()


def _reading(report: Mapping[str, Any]) -> str:
    return f"reads this as {_KIND_NAMES[report['kind']]}"


def _rating(report: Mapping[str, Any]) -> str:
    rating = f"Kind: {report['kind']}. Severity: {report['severity']}. {report['severity_reason']}"
    return " ".join(rating.split())


def _is_twin(issue: SimilarIssue) -> bool:
    return (issue["score"] or 0) >= _LIKELY_DUPLICATE


def _reference(issue: SimilarIssue) -> str:
    """Titles are strangers' text, and a code span keeps them from being read as Markdown."""
    where = f"#{issue['number']}" if issue["source"] == "issue" else f"<{issue['url']}>"
    return f"- {where} `{issue['title'].replace('`', '')}`"


def _list(findings: Sequence[Finding]) -> str:
    lines = (f"- {_place(found)}: {found['reason']}".removesuffix(": ") for found in findings)
    return "\n".join(" ".join(line.splitlines()) for line in lines)


def _place(found: Finding) -> str:
    place = f"`{found['path']}:{found['line']}`"
    return f"`{found['symbol']}` in {place}" if found["symbol"] else place
