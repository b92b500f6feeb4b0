"""What LangSmith may see of users' and models' data. All of it passes through here."""

from collections.abc import Mapping
from typing import Any

from django.conf import settings

from jobs.privacy.redaction import keep_only, redact, redact_text
from observability.langsmith.api import Json

WITHHELD = "[withheld]"


def inputs(value: Any) -> Json:
    return {} if settings.LANGSMITH_HIDE_INPUTS else _fields(value, "input")


def outputs(value: Any) -> Json:
    return {} if settings.LANGSMITH_HIDE_OUTPUTS else _fields(value, "output")


def metadata(value: Any) -> Json:
    return {} if settings.LANGSMITH_HIDE_METADATA else _fields(value, "metadata")


def tags(value: list[str] | None) -> list[str]:
    """A call's own. They are hidden with the metadata."""
    is_hidden = settings.LANGSMITH_HIDE_METADATA or not _allows("tags")
    return [] if is_hidden else [redact_text(tag) for tag in value or ()]


def error(text: str) -> str:
    return redact_text(text) if _allows("error") else WITHHELD


def comment(text: str) -> str | None:
    return redact_text(text) if text and _allows("comment") else None


def _fields(value: Any, name: str) -> Json:
    """LangSmith takes only objects, so any other value goes under `name`."""
    if value is None:
        return {}
    fields = value if isinstance(value, Mapping) else {name: value}
    if allowed := settings.AGENTOPS_LANGSMITH_ALLOWED_FIELDS:
        fields = keep_only(fields, allowed)
    return dict(redact(fields))


def _allows(field: str) -> bool:
    allowed = settings.AGENTOPS_LANGSMITH_ALLOWED_FIELDS
    return not allowed or field in allowed
