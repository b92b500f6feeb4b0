"""Triage in the console: an issue is typed as text, and a report is shown with its code."""

from typing import Any

from django import forms
from django.contrib.auth.models import User

from jobs.console.forms import ServiceForm, TextField
from jobs.console.presentation import JSONPresentation
from jobs.graphs.presentation import Card
from jobs.models import Job
from jobs.triage.code.access import repositories_open_to
from jobs.triage.pages.citations import citations
from jobs.triage.pages.forms import ReportForm
from jobs.triage.reports import code_has_changed, code_of, issue_of, report_of


class TriagePresentation(JSONPresentation):
    def input_fields(self, job: Job | None, user: User | None = None) -> dict[str, forms.Field]:
        if job is None:
            hint = "The issue's text, with any error message or stack trace."
            return {
                "issue_url": forms.CharField(
                    label="Issue URL",
                    required=False,
                    help_text="An issue on GitHub. Its address decides the repository, and its "
                    "text is read from there. Without one, fill in the three fields below.",
                ),
                "repository": forms.ModelChoiceField(
                    repositories_open_to(user), empty_label=None, required=False
                ),
                "title": forms.CharField(required=False),
                "body": TextField(rows=12, help_text=hint),
            }
        if (issue := issue_of(job)) is None:
            return super().input_fields(job)
        return {
            "title": forms.CharField(initial=issue["title"]),
            "body": TextField(rows=8, initial=issue.get("body")),
        }

    def read_input(self, form: ServiceForm, job: Job | None) -> Any:
        if job is None:
            return _new_issue(form.cleaned_data)
        if (issue := issue_of(job)) is None:
            return super().read_input(form, job)
        return issue | _text_of(form.edited())

    def input_card(self, job: Job) -> Card:
        if (issue := issue_of(job)) is None:
            return super().input_card(job)
        return "triage/issue.html", {"issue": issue}

    def result_card(self, job: Job) -> Card:
        if (report := report_of(job)) is None:
            return super().result_card(job)
        return "triage/report.html", {
            "report": report,
            "citations": citations(report.get("relevant_files") or [], code_of(job)),
            "code_has_changed": code_has_changed(job),
        }

    def correction_form(self, data: Any, job: Job) -> ServiceForm:
        return ReportForm(data, job=job)


def _new_issue(given: dict[str, Any]) -> dict[str, Any]:
    if not given["issue_url"]:
        return {"repository": given["repository"] and given["repository"].name} | _text_of(given)
    # As in the API, text that is typed beside the address takes the place of GitHub's.
    text = _text_of(given) if given["title"] or given["body"] else {}
    return {"issue_url": given["issue_url"]} | text


def _text_of(values: dict[str, Any]) -> dict[str, Any]:
    return {name: values[name] for name in ("title", "body") if name in values}
