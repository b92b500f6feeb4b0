"""The form in which a reviewer corrects a report."""

import re
from typing import Any

from django import forms

from jobs.console.forms import ServiceForm, TextField
from jobs.models import Job
from jobs.triage.corrections import clean_report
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
    keeps_texts = forms.BooleanField(
        label="These texts may still name files that I took out", required=False
    )
    ticket_draft = TextField(
        rows=6, help_text="Left as it is, it follows the kind, the severity and the files."
    )

    def __init__(self, *args: Any, job: Job, **kwargs: Any) -> None:
        self.job, report = job, report_of(job) or {}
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

    def clean(self) -> None:
        """The comment may be posted, so it must not name a file that was taken out unnoticed."""
        if self.errors or self.cleaned_data["keeps_texts"]:
            return
        with self.showing_refusals():
            edited = self.arguments()["output"]
            report = clean_report(self.job, edited)
            kept = {file["path"] for file in report["relevant_files"]}
            removed = {file["path"] for file in self.known.values()} - kept
            for name in ("root_cause", "draft_comment"):
                named = ", ".join(sorted(path for path in removed if path in report[name]))
                if named and name not in edited:
                    self.add_error(name, f"This still names {named}, which you took out.")

    def arguments(self) -> dict[str, Any]:
        """Only what was edited, so that the rest stays as it is to the letter."""
        edited = self.edited()
        edited.pop("keeps_texts", None)
        return {"output": edited}


def _place(file: dict[str, Any]) -> str:
    return f"{file['path']}:{file['line']}"
