"""Bring an issue's comment and labels up to date. Every step can be repeated safely."""

import time
from datetime import timedelta
from typing import Any
from urllib.parse import quote

from django.utils import timezone

from jobs.models import ReviewStatus
from jobs.outbox.channels import Channel, DeliveryError, register
from jobs.outbox.http import TIMEOUT_SECONDS
from jobs.outbox.models import Message, MessageStatus
from jobs.triage.github import auth, client
from jobs.triage.github.comments import MARKER, WITHDRAWN, labels_for, write_comment
from jobs.triage.github.models import Issue, digest
from jobs.triage.github.posting import CHANNEL, is_posting, job_to_show

# GitHub's limits on creating content are for the token, so all repositories share one lane.
MOST_IN_AN_HOUR = 500
SECONDS_BETWEEN_WRITES = 1


@register
class GitHubChannel(Channel):
    name = CHANNEL
    min_interval_seconds = SECONDS_BETWEEN_WRITES
    lease_seconds = 120

    def send(self, message: Message) -> None:
        latest_start = time.monotonic() + self.lease_seconds - 2 * TIMEOUT_SECONDS
        issues = Issue.objects.select_related("repository__repository")
        issue = issues.filter(pk=message.payload["issue"]).first()
        if issue is None or not is_posting(issue) or (job := job_to_show(issue)) is None:
            return
        if not auth.is_configured():
            raise DeliveryError("GITHUB_TOKEN is not set.")
        if not auth.credential_for(issue.full_name).token:
            reason = f"The GitHub App is not installed on {issue.full_name}."
            raise DeliveryError(reason, pause_channel=False)
        _keep_to_the_hourly_limit()
        _save(issue, posted_job=job)
        is_withdrawn = job.review_status == ReviewStatus.REJECTED
        try:
            if message.payload["part"] == "comment":
                body = WITHDRAWN if is_withdrawn else write_comment(job, issue)
                _update_comment(issue, body, latest_start)
            else:
                mapping = issue.repository.labels
                _update_labels(
                    issue, [] if is_withdrawn else labels_for(job.served_output, mapping)
                )
        except DeliveryError as error:
            if client.status_of(error) == 403:  # a locked issue, or a token for other repositories
                error.pause_channel = False
            raise


def _update_comment(issue: Issue, body: str, latest_start: float) -> None:
    if issue.comment_digest == digest(body):
        return
    # Forgotten first: if the answer is lost, what the comment says is unknown.
    _save(issue, comment_digest="")
    comment = issue.comment_id and _edit(issue, issue.comment_id, body)
    if not comment and (comment := _find_own_comment(issue)) and comment["body"] != body:
        comment = _edit(issue, comment["id"], body)
    if not comment and body != WITHDRAWN:
        if time.monotonic() > latest_start:
            # Once the lease is over, another scheduler may be about to post as well.
            raise DeliveryError("Reading the issue's comments took too long.")
        comment = client.call("POST", f"{issue.address.api_path}/comments", json={"body": body})
    _save(issue, comment_id=comment["id"] if comment else None, comment_digest=digest(body))


def _edit(issue: Issue, comment_id: int, body: str) -> Any:
    """None if someone has deleted it."""
    path = f"/repos/{issue.full_name}/issues/comments/{comment_id}"
    return client.call("PATCH", path, json={"body": body}, accept=client.GONE)


def _find_own_comment(issue: Issue) -> dict[str, Any] | None:
    """An earlier send may have been stored. Anyone can type the marker, so the author counts."""
    comments = client.each_item(f"{issue.address.api_path}/comments")
    marked = [each for each in comments if (each.get("body") or "").startswith(MARKER)]
    if not marked:
        return None
    login = auth.credential_for(issue.full_name).login
    # An app's token in GITHUB_TOKEN has no user. Its comments are a bot's, as no stranger's are.
    account = {"login": login} if login else client.call("GET", "/user", accept=(403, 404))
    trait, value = ("login", account["login"]) if account else ("type", "Bot")
    return next((each for each in marked if (each.get("user") or {}).get(trait) == value), None)


def _update_labels(issue: Issue, wanted: list[str]) -> None:
    """Removes only labels that we added, and does not put back one that a person removed."""
    outdated = [label for label in issue.own_labels if label not in wanted]
    if wanted == issue.report_labels and not outdated:
        return
    path = issue.address.api_path
    present = {label["name"].lower() for label in client.call("GET", path).get("labels", [])}
    new = [
        each for each in wanted if each not in issue.report_labels and each.lower() not in present
    ]
    # Claimed first: after a lost answer they would look like a person's.
    _save(
        issue,
        own_labels=list(dict.fromkeys([*issue.own_labels, *new])),
        report_labels=[label for label in issue.report_labels if label in wanted],
    )
    for label in outdated:
        client.call("DELETE", f"{path}/labels/{quote(label, safe='')}", accept=client.GONE)
        time.sleep(SECONDS_BETWEEN_WRITES)
    if new:
        client.call("POST", f"{path}/labels", json={"labels": new})
    own = [label for label in issue.own_labels if label in wanted]
    _save(issue, own_labels=own, report_labels=wanted)


def _keep_to_the_hourly_limit() -> None:
    """A message creates one thing at most."""
    sent = Message.objects.filter(channel=CHANNEL, status=MessageStatus.DELIVERED).order_by("-pk")
    for at in sent.values_list("finished_at", flat=True)[MOST_IN_AN_HOUR - 1 : MOST_IN_AN_HOUR]:
        if at and (wait := (at + timedelta(hours=1) - timezone.now()).total_seconds()) > 0:
            reason = f"GitHub takes {MOST_IN_AN_HOUR} new items an hour."
            raise DeliveryError(reason, retry_after=wait)


def _save(issue: Issue, **changes: Any) -> None:
    for field, value in changes.items():
        setattr(issue, field, value)
    issue.save(update_fields=changes)
