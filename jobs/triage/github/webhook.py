"""POST /webhooks/github. GitHub shows each answer to the admin, so it says what was done."""

import hmac
import io
from typing import Any
from urllib.parse import parse_qs

from django.conf import settings
from drf_spectacular.utils import extend_schema
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from jobs.api.parsers import BoundedJSONParser
from jobs.errors import InvalidInput
from jobs.http import error_body
from jobs.triage.code.tasks import refresh_if_cloned
from jobs.triage.github import intake
from jobs.triage.github.addresses import LARGEST_NUMBER, IssueAddress, is_full_name
from jobs.triage.github.models import GitHubRepository, Intake
from jobs.triage.github.names import NotRegistered, find_repository


@extend_schema(exclude=True)
class WebhookView(APIView):
    authentication_classes = permission_classes = throttle_classes = ()

    def post(self, request: Request) -> Response:
        if problem := _signature_problem(request):
            return Response(error_body("bad_signature", problem), status=401)
        if (event := request.headers.get("X-GitHub-Event")) == "push":
            return _answer(_follow_push(request.body))
        if event != "issues":
            return _answer("Ignored: only issues and push events are read.")
        action, address, sent = _read_event(request.body)
        try:
            repository = find_repository(full_name=address.full_name)
        except NotRegistered as error:
            # An organisation's hook sends the issues of all its repositories.
            return _answer(f"Ignored: {error.message}")

        if "pull_request" in sent:
            return _answer("Ignored: this is a pull request.")
        intake.follow_change(repository=repository, address=address, action=action, sent=sent)
        if action != "opened":
            return _answer("No job: only a newly opened issue starts one.")
        issue = intake.receive_issue(repository=repository, address=address, opened=sent)
        job = f": job {issue.first_job_id}" if issue.first_job_id else ""
        return _answer(f"{Intake(issue.intake).label}{job}.")


def _answer(outcome: str) -> Response:
    return Response({"ok": True}, headers={"X-AgentOps-Outcome": outcome})


def _signature_problem(request: Request) -> str:
    if not settings.GITHUB_WEBHOOK_SECRET:
        return "GITHUB_WEBHOOK_SECRET is not set, so no delivery can be trusted."
    given = request.headers.get("X-Hub-Signature-256", "")
    if not given:
        return "X-Hub-Signature-256 is missing. Give the webhook a secret on GitHub."
    expected = hmac.new(settings.GITHUB_WEBHOOK_SECRET.encode(), request.body, "sha256")
    if not hmac.compare_digest(given.encode(), f"sha256={expected.hexdigest()}".encode()):
        return "X-Hub-Signature-256 does not match GITHUB_WEBHOOK_SECRET."
    return ""


def _follow_push(body: bytes) -> str:
    match _parse(body):
        case {
            "ref": str(ref),
            "repository": {"full_name": str(full_name), "default_branch": str(branch)},
        } if is_full_name(full_name):
            if ref != f"refs/heads/{branch}":
                return "Ignored: only the default branch is indexed."
            rows = GitHubRepository.objects.select_related("repository")
            named = [row.repository for row in rows if row.is_named(full_name)]
            if sum(refresh_if_cloned(repository=repository) for repository in named):
                return "A worker will refresh the index."
            return f"Ignored: {full_name} is not registered by its URL."
    raise InvalidInput("A push event has ref, and the repository's full_name and default_branch.")


def _parse(body: bytes) -> Any:
    if body.startswith(b"payload="):  # a webhook's default content type is a form
        try:
            body = parse_qs(body.decode(), keep_blank_values=True)["payload"][0].encode()
        except UnicodeError:
            raise exceptions.ParseError("The form is not UTF-8.") from None
    return BoundedJSONParser().parse(io.BytesIO(body))


def _read_event(body: bytes) -> tuple[str, IssueAddress, dict[str, Any]]:
    match _parse(body):
        case {
            "action": str(action),
            "repository": {"full_name": str(full_name)},
            "issue": {"number": int(number), "title": str()} as issue,
        } if (
            is_full_name(full_name)
            and 0 < number <= LARGEST_NUMBER
            and isinstance(issue.get("body"), str | None)
        ):
            return action, IssueAddress(full_name, int(number)), issue
    raise InvalidInput(
        "An issues event has action, repository.full_name, and an issue's number, title and body."
    )
