"""Runs a job's graph with all that it is given, and says what is to become of the job."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from django.conf import settings
from django.db import connections
from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphDrained, GraphRecursionError, is_invalid_resume
from langgraph.runtime import RunControl

from jobs import signals
from jobs.costs.budget import Budget
from jobs.costs.model_names import configured_model
from jobs.errors import BudgetExceeded
from jobs.graphs.chat_models import chat_model
from jobs.graphs.invocation import Call, Invocation, Result
from jobs.graphs.loading import GraphUnavailable, load_graph
from jobs.graphs.manifest_file import ManifestError
from jobs.graphs.registry import is_built_in
from jobs.graphs.renames import NodeGone
from jobs.graphs.run_config import config_of, run_ids
from jobs.graphs.server_config import server_config
from jobs.graphs.spec import GraphSpec, RunInfo
from jobs.graphs.stores import open_store
from jobs.lib.db import released_connection, through_outages
from jobs.lib.jsonable import to_jsonable
from jobs.lib.own_json import to_own_json
from jobs.metering import metered_by
from jobs.models import Job, Question
from jobs.models.piece import SharedObject
from jobs.privacy.errors import describe_error, masked_traceback
from jobs.privacy.redaction import hold_secrets_of
from jobs.runtime.approved_calls import ApprovedCalls
from jobs.runtime.current import current_job
from jobs.runtime.custom_app import start_app
from jobs.runtime.graph_input import GraphInput, graph_input
from jobs.runtime.own_server import connect_sdk
from jobs.runtime.recorder import Recorder
from jobs.runtime.run_events import DraftEvents, RunEvents
from jobs.services.holds import end_draft
from jobs.services.lifecycle import Outcome, fail, finish, hand_on, transition
from jobs.services.questions import ask_again, ask_questions, end_with_questions
from jobs.services.state import read_shown_values
from jobs.services.submission import opening_input
from jobs.services.turns import StateCopy, goes_on
from jobs.states import ErrorCode, JobStatus
from jobs.storage.checkpointer import JobCheckpointer
from jobs.storage.journal import Journal
from jobs.storage.leases import LeaseLost

logger = logging.getLogger(__name__)

LONGEST_OUTPUT_CHARS = 8_000_000
CONFIDENCE_KEYS = ("supervisor_confidence", "confidence")

connect_sdk()


class GraphRun:
    def __init__(self, journal: Journal, control: RunControl) -> None:
        job = self._job = journal.job
        self._journal, self._lease = journal, journal.lease
        self._budget = through_outages(self._load_budget)
        self._recorder = Recorder(journal, self._budget)
        stamp = _plain_values(job.metadata) | run_ids(job) if job.thread_id else {}
        checkpointer = JobCheckpointer(
            journal,
            self._recorder.steps_are_running,
            stamp,
            lambda: self._invocation.has_start_step,
        )
        self._approved_calls = ApprovedCalls(journal, checkpointer)
        self._events = (
            DraftEvents(job, lambda: journal.has_spans) if job.is_kept_back else RunEvents(job)
        )
        store = open_store(
            job.store_scope, self._lease.check_row, identity=job.works_for, job_id=str(job.pk)
        )
        self._invocation: Invocation = Invocation(checkpointer, store, control)

    @property
    def is_async(self) -> bool:
        return self._invocation.is_async

    @property
    def has_children(self) -> bool:
        """Whether the graph has started a run, or may be waiting for one."""
        return self._budget.has_children

    def cancel(self) -> None:
        self._invocation.cancel()

    def run(self) -> Outcome:
        """Blocks, on a thread of its own, and never raises."""
        job, given, events, result = self._job, GraphInput(None), self._events, None
        current_job.set(job)
        hold_secrets_of(job.context, job.config)
        try:
            with ExitStack() as stack:
                stack.callback(lambda: events.close(complete=result is not None))
                # A node may have used Django's ORM on this thread.
                stack.callback(connections.close_all)
                stack.enter_context(metered_by(self._recorder))
                signals.run_started.announce(Job, job=job, recorder=self._recorder, stack=stack)
                if server_config().http.app and not is_built_in(job.graph):
                    start_app().result()
                spec, source = load_graph(job.graph)
                given = through_outages(partial(graph_input, job))
                self._approved_calls.watch()
                if isinstance(events, DraftEvents) and goes_on(job.options):
                    events.show_thread(lambda: read_shown_values(job))
                context = stack.enter_context(spec.context(self._run_info()))
                result = self._invocation.run(source, self._call(given, context, events))
                return self._outcome_of(spec, result)
        except (GraphDrained, LeaseLost):
            return hand_on
        except BaseException as error:
            if given.answered and is_invalid_resume(error):
                # The graph's own validator refused an answer that fitted the JSON schema.
                return partial(ask_again, questions=given.answered)
            code, message = _explain(error)
            if given.answered and job.interactive and isinstance(error, NodeGone):
                return partial(
                    ask_again, questions=given.answered, error_code=code, error_message=message
                )
            if code == ErrorCode.GRAPH_ERROR and not self._lease.lost.is_set():
                logger.warning("Job %s failed: %s", job.pk, message, exc_info=True)
            return partial(
                fail, code=code, message=message, error_traceback=masked_traceback(error)
            )
        finally:
            self._recorder.has_ended_by_itself = not self._lease.lost.is_set()

    def _load_budget(self) -> Budget:
        if self._job.is_first_attempt:
            return Budget(self._job)
        with released_connection():
            return Budget.resumed(self._job)

    def _run_info(self) -> RunInfo:
        job = self._job
        name = configured_model(job)
        factory = partial(chat_model, name, job=job) if name else None
        context = job.context or job.config.get("configurable", {})
        input = through_outages(released_connection()(partial(opening_input, job)))
        return RunInfo(job.pk, input, context, job.interactive, self._budget, factory)

    def _call(self, given: GraphInput, context: Any, events: RunEvents) -> Call:
        job, options = self._job, self._job.options
        config = config_of(job)
        config["configurable"] |= given.checkpoint
        config["callbacks"] = [self._recorder, *events.callbacks]
        if options.get("strict_resume") and job.is_first_attempt:
            config["configurable"]["__pregel_strict_resume"] = True
        return Call(
            input=given.value,
            config=cast(RunnableConfig, config),
            context=context,
            context_is_loose=isinstance(context, dict) and (job.is_run or not job.context),
            replaces_memory_store=job.thread_id is not None,
            store_scope=job.store_scope,
            options={name: options.get(name) for name in ("interrupt_before", "interrupt_after")},
            stops_at_breakpoint=job.is_run and bool(job.checkpoint_id),
            follows_turn=options.get("follows_turn", ""),
            modes=events.modes,
            subgraphs=options.get("stream_subgraphs", False),
            listener=events,
        )

    def _outcome_of(self, spec: GraphSpec, result: Result) -> Outcome:
        if self._job.thread_id is None:
            return self._ending(spec, result, None)
        copied = StateCopy.of(result.values, result.stop, self._job.checkpoint_id)
        copied = replace(copied, values=self._shared(copied.values))
        return partial(self._ending(spec, result, copied.values), thread_state=copied)

    def _ending(self, spec: GraphSpec, result: Result, thread_values: Any) -> Callable[..., None]:
        def output(value: Any) -> Any:
            # Mostly it is the whole state, which has just been converted and cut for the thread.
            fits = (
                isinstance(thread_values, SharedObject)
                and thread_values.size <= LONGEST_OUTPUT_CHARS
            )
            if fits and _has_same_members(value, result.state):
                return thread_values
            return self._shared(to_own_json(value, max_chars=LONGEST_OUTPUT_CHARS))

        if not result.stop:
            end: Callable[..., None] = partial(finish, status=JobStatus.COMPLETED)
            if isinstance(self._events, DraftEvents):
                end = partial(end_draft, events=self._events.packed())
            return partial(
                end,
                state=result.state,
                output=output(spec.output(result.state) if spec.output else result.output),
                confidence=_confidence(result.state),
            )
        questions = [
            Question(
                interrupt_id=interrupt.id,
                agent=self._recorder.asking_agents.get(interrupt.id, ""),
                value=to_own_json(interrupt.value, max_chars=LONGEST_OUTPUT_CHARS),
                answer_schema=to_jsonable(interrupt.response_schema),
            )
            for interrupt in {each.id: each for each in result.interrupts}.values()
        ]
        if self._job.is_run:
            if len(questions) == 1:  # From then on, a client that streams may answer it.
                questions[0].asked_at = self._recorder.asked_at or questions[0].asked_at
            return partial(end_with_questions, questions=questions, output=output(result.output))
        return partial(ask_questions, questions=questions) if questions else _pause_at_breakpoint

    def _shared(self, value: Any) -> Any:
        """On a thread, each turn's result repeats the earlier ones."""
        return self._journal.share(value) if self._job.shares_checkpoints else value


def _has_same_members(output: Any, state: Mapping[str, Any]) -> bool:
    has_keys = bool(state) and isinstance(output, dict) and output.keys() == state.keys()
    return has_keys and all(output[name] is each for name, each in state.items())


def _pause_at_breakpoint(job: Job, **changes: Any) -> None:
    if job.interactive and not job.requested_action:
        transition(job, to=JobStatus.PAUSED, **changes)
    else:
        hand_on(job, **changes)


def _plain_values(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What LangGraph's own saver would keep of a run's metadata, in each checkpoint."""
    return {name: each for name, each in metadata.items() if isinstance(each, str | int | float)}


def _confidence(state: Mapping[str, Any]) -> float | None:
    """The lower one, where a state has both."""
    found = []
    for value in map(state.get, CONFIDENCE_KEYS):
        if not isinstance(value, bool):
            with suppress(TypeError, ValueError, OverflowError):
                found.append(float(value))  # type: ignore[arg-type]
    return min(filter(math.isfinite, found), default=None)


def _explain(error: BaseException) -> tuple[ErrorCode, str]:
    cause: BaseException | None = error
    for _ in range(10):  # A graph may have wrapped the refusal in an error of its own.
        if isinstance(cause, BudgetExceeded):
            return ErrorCode.BUDGET_EXCEEDED, to_jsonable(str(cause))
        cause = cause and (cause.__cause__ or cause.__context__)
    if isinstance(error, GraphUnavailable | ManifestError):
        return ErrorCode.GRAPH_UNAVAILABLE, str(error)
    if isinstance(error, GraphRecursionError):
        return ErrorCode.STEP_LIMIT, (
            "The graph reached its limit of steps without ending. The limit is the job's or the "
            "graph's own recursion_limit, or else "
            f"AGENTOPS_STEP_LIMIT ({settings.AGENTOPS_STEP_LIMIT})."
        )
    return ErrorCode.GRAPH_ERROR, describe_error(error)
