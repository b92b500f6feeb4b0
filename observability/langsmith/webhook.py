"""`POST /internal/langsmith-alert`: LangSmith's rules, passed on to the alert channels."""

import hashlib
import hmac
import json
from contextlib import suppress
from typing import Any
from uuid import UUID

from django.conf import settings
from drf_spectacular.utils import extend_schema
from rest_framework.exceptions import ParseError, PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from jobs.api.parsers import BoundedJSONParser
from jobs.lib.text import clip_text
from jobs.models import Job
from observability.alerts.models import ChannelName, Severity
from observability.alerts.services import MOST_JOBS, record_outside_alert
from observability.langsmith.api import Json

SECRET_HEADER = "X-Webhook-Secret"
# The setting with the rule's id: what to call it, where it goes, and how grave it is.
RULES = {
    "LANGSMITH_QUALITY_RULE_ID": ("quality", [ChannelName.SLACK], Severity.WARNING),
    "LANGSMITH_COST_RULE_ID": ("cost", [ChannelName.SLACK, ChannelName.EMAIL], Severity.WARNING),
    "LANGSMITH_ERROR_RULE_ID": ("errors", [ChannelName.PAGERDUTY], Severity.CRITICAL),
}


@extend_schema(exclude=True)
class AlertView(APIView):
    authentication_classes = ()
    permission_classes = ()
    throttle_classes = ()

    def post(self, request: Request) -> Response:
        if not _has_the_secret(request):
            raise PermissionDenied("The secret is wrong or missing, or none is configured.")
        # Whatever content type it names.
        body = BoundedJSONParser().parse(request.stream) if request.stream else None
        if not isinstance(body, dict):
            raise ParseError("The body must be a JSON object.")
        record_alert(body=body)
        return Response({"ok": True})


def record_alert(*, body: Json) -> None:
    """Nothing of a run's inputs or outputs, which an automation sends along, is kept."""
    rule_id = _text(body.get("rule_id")) or _text(body.get("alert_rule_id"))
    routes = [
        route
        for setting, route in RULES.items()
        if rule_id and rule_id.lower() == getattr(settings, setting).strip().lower()
    ]
    topic, _, severity = routes[-1] if routes else ("unknown rule", [], Severity.INFO)
    runs = [run for run in _list(body.get("runs")) if isinstance(run, dict)]
    facts = {
        "Rule": rule_id or "not named",
        "Project": _text(body.get("project_name")),
        "From": _text(body.get("start_time")),
        "Until": _text(body.get("end_time")),
        "At": _text(body.get("timestamp")),
    }
    record_outside_alert(
        source="LangSmith",
        # LangSmith gives a firing no id, and repeats it unchanged when it retries.
        key=hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest(),
        name=f"LangSmith: {_text(body.get('alert_rule_name')) or topic}",
        summary=_summary(body, topic, len(runs)),
        details=[f"{label}: {value}" for label, value in facts.items() if value],
        job_ids=_job_ids(runs),
        channels=[channel for _, channels, _ in routes for channel in channels],
        severity=severity,
    )


def _has_the_secret(request: Request) -> bool:
    offered = [
        request.query_params.get("secret", ""),
        # In a query, a + that was not escaped reads as a space.
        request.query_params.get("secret", "").replace(" ", "+"),
        request.headers.get(SECRET_HEADER, ""),
        request.headers.get("Authorization", "").removeprefix("Bearer "),
    ]
    secret = settings.LANGSMITH_WEBHOOK_SECRET
    return bool(secret) and any(hmac.compare_digest(_hash(each), _hash(secret)) for each in offered)


def _hash(text: str) -> bytes:
    """Digests have one length, so timing does not reveal the length of the secret."""
    return hashlib.sha256(text.encode(errors="replace")).digest()


def _summary(body: Json, topic: str, runs: int) -> str:
    if value := _text(body.get("triggered_metric_value")):
        metric = _text(body.get("alert_rule_attribute")).replace("_", " ") or "value"
        threshold = _text(body.get("triggered_threshold"))
        return f"The {metric} is {value}" + (
            f", and the threshold {threshold}." if threshold else "."
        )
    rule = "An unknown rule" if topic == "unknown rule" else f"The rule on {topic}"
    return f"{rule} matched {runs} run{'s' * (runs != 1)}." if runs else f"{rule} fired."


def _job_ids(runs: list[Json]) -> list[UUID]:
    named = set()
    for run in runs[:MOST_JOBS]:
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            named.add(UUID(run["extra"]["metadata"]["job_id"]))
    return list(Job.objects.filter(pk__in=named).values_list("pk", flat=True))


def _text(value: Any) -> str:
    return clip_text(str(value), 200).strip() if isinstance(value, str | int | float) else ""


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []
