"""Offer the triage graph to the runtime, with registered code behind it."""

from collections.abc import Iterator
from contextlib import contextmanager

from jobs.repositories.inputs import clean_input
from jobs.repositories.services import open_code
from jobs.runtime.db import released_connection
from jobs.runtime.spec import GraphSpec, RunInfo
from jobs.triage.context import TriageContext
from jobs.triage.graph import build_graph
from jobs.triage.nodes.human_input import NO_ANSWER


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
