"""GitHub's part of the console's pages: `{% load github %}`."""

from dataclasses import dataclass
from datetime import timedelta

from django import template
from django.utils import timezone

from jobs.console.lists import BoundedCount, bounded_count
from jobs.errors import InvalidInput
from jobs.models import Job, ReviewStatus
from jobs.outbox.models import Message, MessageStatus
from jobs.triage.github import posting
from jobs.triage.github.addresses import IssueAddress, parse_issue_url
from jobs.triage.github.comments import MARKER, WITHDRAWN, write_comment
from jobs.triage.github.intake import NOT_STARTED
from jobs.triage.github.models import Issue, Report, digest
from jobs.triage.reports import report_of

register = template.Library()


@dataclass(frozen=True)
class Panel:
    address: IssueAddress
    state: str
    tone: str = ""
    note: str = ""
    comment_url: str = ""
    preview: str = ""


@register.simple_tag
def github_panel(job: Job) -> Panel | None:
    if not posting.is_about_an_issue(job):
        return None
    try:
        address = parse_issue_url(job.input["issue_url"])
    except InvalidInput:  # of a GitHub that is no longer the configured one
        return None
    reports = Report.objects.select_related("issue__repository__repository")
    report = reports.filter(job=job).first()
    if report is None or report_of(job) is None:
        return Panel(address, "No report" if job.is_final else "No report yet")
    report.job = job
    preview = write_comment(job, report.issue).removeprefix(MARKER).strip()
    return Panel(address, *_state(report), report.issue.comment_url, preview)


@register.simple_tag
def untriaged_issue_count() -> BoundedCount:
    week_ago = timezone.now() - timedelta(days=7)
    return bounded_count(Issue.objects.filter(intake__in=NOT_STARTED, received_at__gte=week_ago))


def _state(report: Report) -> tuple[str, str, str]:
    job, issue = report.job, report.issue
    is_shown = issue.posted_job_id == job.pk and issue.comment_id
    if not posting.is_posting(issue):
        return "Posted" if is_shown else "Not posted", "", "Posting is off for this repository."
    if job.review_status == ReviewStatus.PENDING:
        if is_shown:
            return "Posted", "warn", "A correction edits the comment. A rejection withdraws it."
        return "Held", "warn", "Approving or correcting this report posts it."
    latest = Message.objects.filter(job_id=job.pk, channel=posting.CHANNEL).order_by("-pk")[:2]
    for message in latest:
        if message.status == MessageStatus.FAILED:
            return "Failed", "bad", message.last_error
        if message.status == MessageStatus.PENDING:
            return "Sending", "info", message.last_error
    if is_shown and issue.comment_digest == digest(WITHDRAWN):
        return "Withdrawn", "", ""
    if is_shown:
        return "Posted", "good", ""
    if not posting.is_fit(report):
        return "Not posted", "", "No reviewer has passed it."
    if report.offered_at is None or issue.posted_job_id is None:
        return "Not posted", "", "Posting was off. Send it to review and approve it, to post it."
    return "Replaced", "", "The comment shows a later report."
