"""What a triage job may be given: an issue's text, or its address on GitHub."""

from typing import Any

from jobs.errors import InvalidInput
from jobs.triage.code.services import searchable_repository
from jobs.triage.github.addresses import parse_issue_url
from jobs.triage.github.issues import fetch_input
from jobs.triage.github.names import find_repository


def clean_input(given: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InvalidInput("Give an object with repository, title and body.", field="input")
    if given.get("issue_url") is not None:
        given = _with_issue(given)
    for name in ("repository", "title"):
        _require_text(given, name)
    if not isinstance(given.get("body"), str | None):
        raise InvalidInput("Give the body as text, or null.", field="input.body")
    searchable_repository(name=given["repository"])
    return given


def _with_issue(given: dict[str, Any]) -> dict[str, Any]:
    """Fetches only where no text is given, so a replay or an eval reads what its original read."""
    address = parse_issue_url(given["issue_url"])
    if given.get("repository") is not None:
        _require_text(given, "repository")
        searchable_repository(name=given["repository"])
    found = find_repository(full_name=address.full_name, registered_as=given.get("repository"))
    if given.get("title") is None and given.get("body") is None:
        return given | fetch_input(repository=found, address=address)
    name = found.repository.name
    return given | {"repository": name, "number": address.number, "issue_url": address.url}


def _require_text(given: dict[str, Any], name: str) -> None:
    if not isinstance(given.get(name), str) or not given[name].strip():
        raise InvalidInput(f"Give the {name} as text that is not empty.", field=f"input.{name}")
