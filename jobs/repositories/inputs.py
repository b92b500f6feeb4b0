"""Check the input of a triage job before the job is stored."""

from typing import Any

from jobs.errors import InvalidInput
from jobs.repositories.services import searchable_repository


def clean_input(given: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InvalidInput("Give an object with repository, title and body.", field="input")
    for name in ("repository", "title"):
        if not isinstance(given.get(name), str) or not given[name].strip():
            raise InvalidInput(f"Give the {name} as text that is not empty.", field=f"input.{name}")
    if not isinstance(given.get("body"), str | None):
        raise InvalidInput("Give the body as text, or null.", field="input.body")
    searchable_repository(name=given["repository"])
    return given
