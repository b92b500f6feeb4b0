"""The form in which a reviewer corrects a report."""

import re
from typing import Any

from django import forms

from jobs.console.forms import ServiceForm, TextField
from jobs.models import Job
from jobs.triage.graph.state import KINDS, SEVERITIES
from jobs.triage.reports import report_of

_PLACE = re.compile(r"(?P<path>.+?)(?::(?P<line>\d{1,9}))?(?:\s+#\s*(?P<reason>.*))?")


class ReportForm(ServiceForm):
    kind = forms.ChoiceField(choices=[(each, each.title()) for each in KINDS])
    severity = forms.ChoiceField(choices=[(each, each.title()) for each in SEVERITIES])
    severity_reason = TextField(rows=1, label="Why this severity")
    root_cause = TextField(rows=4, required=True)
    relevant_files = TextField(
        rows=5,
        help_text="One a line, best first: path, path:line, or path:line # why. Ten at most.",
    )
    draft_comment = TextField(rows=6)
    ticket_draft = TextField(rows=6)

    def __init__(self, *args: Any, job: Job, **kwargs: Any) -> None:
        report = report_of(job) or {}
        self.known = {_place(file): file for file in report.get("relevant_files", [])}
        initial = report | {"relevant_files": "\n".join(self.known)}
        super().__init__(*args, initial=initial, **kwargs)
        self.fields["relevant_files"].widget.attrs |= {"class": "mono", "spellcheck": "false"}

    def clean_relevant_files(self) -> list[dict[str, Any]]:
        files = []
        for line in self.cleaned_data["relevant_files"].splitlines():
            if typed := _PLACE.fullmatch(line.strip()[:2000]):
                file = {"path": typed["path"], "line": int(typed["line"] or 1)}
                file = self.known.get(_place(file), file | {"reason": "Added by a reviewer."})
                files.append(file | {"reason": typed["reason"] or file["reason"]})
        return files

    def arguments(self) -> dict[str, Any]:
        """Only what was edited, so that the rest stays as it is to the letter."""
        edited = self.edited()
        if "severity" in edited and "severity_reason" not in edited:
            edited["severity_reason"] = "Set by a reviewer."
        return {"output": edited}


def _place(file: dict[str, Any]) -> str:
    return f"{file['path']}:{file['line']}"
