"""The one callback that turns a run into spans: steps, model calls and tool calls."""

import threading
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any
from uuid import UUID

from django.utils import timezone
from langchain_core.messages import ToolMessage
from langchain_core.runnables.config import var_child_runnable_config
from langgraph.constants import START
from langgraph.errors import GraphDrained, GraphInterrupt
from langgraph.types import Command

from jobs.costs.budget import Budget
from jobs.metering.meter import Meter
from jobs.metering.model_call import ModelCall, current_call
from jobs.models import EventKind, Span, SpanKind
from jobs.runtime import allowances
from jobs.runtime.approved_calls import add_warnings, store_span_if_approved
from jobs.runtime.gathering import Company
from jobs.runtime.job_payer import JobPayer
from jobs.runtime.labels import is_authors_name, label
from jobs.runtime.spans import close_span, new_span
from jobs.storage.journal import Journal
from jobs.storage.leases import LeaseLost

# A node returns messages under this key to say that it erred, though the job goes on.
AGENT_ERRORS = "agent_errors"


class Recorder(Meter):
    """It is the job's meter too: a second callback would be called for every token."""

    def __init__(self, journal: Journal, budget: Budget) -> None:
        super().__init__()
        self.job = journal.job
        self.asking_agents: dict[str, str] = {}
        self.asked_at: datetime | None = None
        # The graph returned or raised while the job was still this worker's.
        self.has_ended_by_itself = False
        # The span of the running code. LangSmith's `@traceable` knows of more than LangChain.
        self.innermost_span: Callable[[], Span | None] = self.enclosing_span
        self._journal = journal
        self._budget = budget
        self._calls_in_flight: dict[JobPayer, ModelCall] = {}
        # Each of these has a key for a LangChain run only while that run is open.
        self._open: dict[UUID, Span] = {}
        self._enclosing: dict[UUID, Span | None] = {}
        self._drained_steps: set[UUID] = set()
        # On which the newest span began.
        self._step_thread = 0

    def payer_for(self, run: Mapping[str, Any]) -> JobPayer:
        if (outer := current_call.get()) and isinstance(outer.payer, JobPayer):
            parent = outer.payer.span
        else:
            parent = self.enclosing_span(run.get("parent_run_id")) if run else self.innermost_span()
        shared = self._budget, self._journal, self._calls_in_flight
        return JobPayer(*shared, parent=parent, run=run, company=self._company)

    def check_may_send(self) -> None:
        """Stop a step that has lost its job. A task that a finished graph left may go on."""
        try:
            self._journal.confirm_lease()
        except LeaseLost:
            if not self.has_ended_by_itself:
                raise

    def expect_child(self) -> None:
        """For where no query may be made. The allowance is then given back within a moment."""
        self._budget.has_children = True

    def lend_allowance(self) -> None:
        allowances.lend(self._budget, self._journal, self._calls_in_flight)

    def _company(self, own: Span | None) -> Company:
        announced = sum(not each.is_taken for each in list(self._announced.values()))
        return Company.among(self.open_spans(), own, announced, self._step_thread)

    def steps_are_running(self) -> bool:
        return bool(self._open or self._calls_in_flight)

    def open_spans(self) -> list[Span]:
        return list(self._open.values())

    def enclosing_span(self, run_id: UUID | None = None) -> Span | None:
        """The span of a run, or of its nearest ancestor with one. By default, of this code."""
        if run_id not in self._enclosing:
            callbacks = (var_child_runnable_config.get() or {}).get("callbacks")
            run_id = getattr(callbacks, "parent_run_id", None)
        return self._enclosing.get(run_id) if run_id else None

    def begin(
        self,
        kind: SpanKind,
        name: str,
        *,
        run_id: UUID,
        parent_run_id: UUID | None,
        input: Any,
        given: Mapping[str, Any] | None = None,
    ) -> Span:
        """`given` has the call's `tags` and `metadata`."""
        span = new_span(self.job, kind, name, self.enclosing_span(parent_run_id), input)
        if given:
            label(span, self.job, given.get("tags"), given.get("metadata"))
        self._open[run_id] = self._enclosing[run_id] = span
        self._step_thread = threading.get_ident()
        self._journal.add_span(span)
        return span

    def end(self, run_id: UUID, *, output: Any = None, error: BaseException | str = "") -> None:
        self._enclosing.pop(run_id, None)
        if span := self._open.get(run_id):
            close_span(span, output, error)
            event = _step_event(span) if span.is_agent_step else None
            self._journal.add_span(self._open.pop(run_id), event)

    def on_chain_start(
        self,
        serialized: Any,
        inputs: Any,
        *,
        run_id: UUID,
        parent_run_id: UUID | None = None,
        tags: list[str] | None = None,
        metadata: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        # Routers and nested runnables inherit the node's name; only the node has this tag.
        node = (metadata or {}).get("langgraph_node", START)
        is_node = any(tag.startswith("graph:step:") for tag in tags or ())
        name, parent = kwargs.get("name"), self.enclosing_span(parent_run_id)
        if is_node and node != START:
            self._journal.confirm_lease()
            kind, name = SpanKind.STEP, node
        elif parent and name and not is_node and is_authors_name(name):
            kind = SpanKind.FUNCTION
        else:
            self._enclosing[run_id] = parent
            return
        given = {"tags": tags, "metadata": metadata}
        self.begin(
            kind, name, run_id=run_id, parent_run_id=parent_run_id, input=inputs, given=given
        )

    def on_chain_end(self, outputs: Any, *, run_id: UUID, **kwargs: Any) -> None:
        if (span := self._open.get(run_id)) and span.pk in self._drained_steps:
            # The node caught its subgraph's stop, and would pass a fallback off as its result.
            self.end(run_id, error=GraphDrained())
            raise GraphDrained
        is_step = span and span.kind == SpanKind.STEP
        self.end(run_id, output=outputs, error=_reported_errors(outputs) if is_step else "")

    def on_chain_error(self, error: BaseException, *, run_id: UUID, **kwargs: Any) -> None:
        if isinstance(error, GraphInterrupt) and (span := self._open.get(run_id)):
            add_warnings(error.args[0])
            self.asking_agents |= {interrupt.id: span.agent for interrupt in error.args[0]}
            self.asked_at = self.asked_at or timezone.now()
        if isinstance(error, GraphDrained) and (step := self._enclosing.get(run_id)):
            self._drained_steps.add(step.pk)
            if step.kind == SpanKind.FUNCTION and step.parent_id:  # A named chain, in its node.
                self._drained_steps.add(step.parent_id)
        self.end(run_id, error=error)

    def on_tool_start(
        self,
        serialized: dict[str, Any] | None,
        input_str: str,
        *,
        run_id: UUID,
        parent_run_id: UUID | None = None,
        **kwargs: Any,
    ) -> None:
        self._journal.confirm_lease()
        name = kwargs.get("name") or (serialized or {}).get("name") or "tool"
        input = kwargs.get("inputs") or input_str
        self.begin(
            SpanKind.TOOL,
            name,
            run_id=run_id,
            parent_run_id=parent_run_id,
            input=input,
            given=kwargs,
        )
        store_span_if_approved(name)

    def on_tool_end(self, output: Any, *, run_id: UUID, **kwargs: Any) -> None:
        if isinstance(output, ToolMessage):
            error = output.text if output.status == "error" else ""
            self.end(run_id, output=output.content, error=error)
        else:
            self.end(run_id, output=output)

    def on_tool_error(self, error: BaseException, *, run_id: UUID, **kwargs: Any) -> None:
        self.end(run_id, error=error)

    def on_retriever_start(
        self,
        serialized: Any,
        query: str,
        *,
        run_id: UUID,
        parent_run_id: UUID | None = None,
        **kwargs: Any,
    ) -> None:
        name = kwargs.get("name") or "retriever"
        self.begin(
            SpanKind.TOOL,
            name,
            run_id=run_id,
            parent_run_id=parent_run_id,
            input=query,
            given=kwargs,
        )

    def on_retriever_end(self, documents: Any, *, run_id: UUID, **kwargs: Any) -> None:
        self.end(run_id, output=documents)

    on_retriever_error = on_tool_error


def _reported_errors(outputs: Any) -> str:
    update = outputs.update if isinstance(outputs, Command) else outputs
    errors = update.get(AGENT_ERRORS) if isinstance(update, dict) else None
    return "\n".join(map(str, errors)) if isinstance(errors, list) else ""


def _step_event(span: Span) -> tuple[EventKind, dict[str, Any]]:
    data = {"name": span.name, "status": span.status, "duration_seconds": span.duration_seconds}
    return EventKind.STEP, data
