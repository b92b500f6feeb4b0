"""Offer the triage graph to the runtime, with registered code behind it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jobs.errors import InvalidInput
from jobs.repositories.services import open_code, searchable_repository
from jobs.runtime.db import released_connection
from jobs.runtime.spec import GraphSpec, RunInfo
from jobs.triage.context import TriageContext
from jobs.triage.graph import build_graph
from jobs.triage.nodes.human_input import NO_ANSWER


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


@contextmanager
def _context(run: RunInfo) -> Iterator[TriageContext]:
    with released_connection():
        code = open_code(name=run.input["repository"])
    yield TriageContext(
        code=code, budget=run.budget, chat_model=run.chat_model, interactive=run.interactive
    )


TRIAGE = GraphSpec(
    name="triage",
    build=build_graph,
    clean_input=clean_input,
    context=_context,
    output=lambda state: state["report"],
    timeout_answer=NO_ANSWER,
)
