"""Reads and edits state through the graph, whose reducers and edges say what it means."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar
from uuid import UUID

from django.db import transaction
from langchain_core.runnables import RunnableConfig
from langgraph.channels import BinaryOperatorAggregate, DeltaChannel
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.types import Interrupt, Overwrite, PregelTask, StateSnapshot, StateUpdate

from jobs.errors import Conflict, DomainError, InvalidInput, Unavailable
from jobs.graphs.compiled_in import keep_threads_apart
from jobs.graphs.factories import Graph, despite_refused_updates, with_checkpointer
from jobs.graphs.invocation import update_state
from jobs.graphs.reading import read_graph
from jobs.lib.db import OUTAGES, release_connection
from jobs.metering import Refuser, paid_by
from jobs.models import ActionKind, Job, Thread, ThreadStatus, store_scope
from jobs.privacy.errors import describe_error
from jobs.services.assistants import check_graph
from jobs.services.control import resume_job
from jobs.services.decisions import (
    RequestKey,
    breakpoint_id,
    check_breakpoint,
    check_is_first_stop,
    refusal,
)
from jobs.services.drafts import stopped_draft
from jobs.services.guests import note_speaker
from jobs.services.history import record_action
from jobs.services.lifecycle import lock_job
from jobs.services.permissions import (
    SYSTEM,
    Caller,
    check_control,
    check_owner,
)
from jobs.services.reserved_approvals import check_may_edit
from jobs.services.state_size import check_edit
from jobs.services.threads import (
    check_is_idle,
    check_keeps_draft_back,
    check_place,
    withdraw_questions,
)
from jobs.services.turns import (
    StateCopy,
    as_last_written,
    lock_live_thread,
    lock_thread,
    save_thread,
    unfinished_jobs,
)
from jobs.states import JobStatus
from jobs.storage.checkpoint_history import latest_checkpoint_id, newest_checkpoint_id
from jobs.storage.checkpointer import CheckpointReader, StateEditor
from jobs.storage.history_reader import MOST_BYTES, HistoryReader
from jobs.storage.pieces import shared_if_large
from jobs.storage.streams import announce_thread

T = TypeVar("T")
Place = Mapping[str, Any]
Steps = Sequence[Sequence[StateUpdate]]

_REDUCING = (BinaryOperatorAggregate, DeltaChannel)
# Each may be a checkpoint of its own, written while the request waits.
MOST_UPDATES = 200
CALLS_A_MODEL = (
    "The graph calls a model to apply this edit, as a conditional edge may, and an edit has no "
    "budget. Name the next node, by editing as a node with a plain edge to it (as_node), or "
    "start a run that makes the change."
)
NO_STATE = StateSnapshot({}, (), {}, None, None, None, (), ())


def read_state(
    *, caller: Caller, thread: Thread, at: Place | None = None, subgraphs: bool = False
) -> StateSnapshot:
    """The latest, or that of the checkpoint or subgraph that `at` names."""
    check_place(thread, at)
    if not thread.graph:
        return NO_STATE
    thread = as_last_written(thread)
    found = use_thread(
        caller, thread, lambda graph: graph.get_state(_config(thread, at), subgraphs=subgraphs)
    )
    return _with_drafts_questions(thread, [found])[0]


def read_history(
    *,
    caller: Caller,
    thread: Thread,
    limit: int,
    at: Place | None = None,
    before: str = "",
    metadata: dict[str, Any] | None = None,
) -> Iterator[StateSnapshot]:
    """Newest first, with every branch. Large states are read a few at a time."""
    if not thread.graph:
        return
    thread, wanted = as_last_written(thread), limit
    earlier: Any = {"configurable": {"checkpoint_id": before}} if before else None

    def some(graph: Graph) -> list[StateSnapshot]:
        config, found = _config(thread, at), []
        for each in graph.get_state_history(config, filter=metadata, before=earlier, limit=wanted):
            found.append(each)
            if reader.listing.bytes_read > 2 * MOST_BYTES:
                reader.listing.is_cut = True
                break
        return found

    while wanted:
        reader = HistoryReader(thread.checkpoint_key, str(thread.pk))
        if not (states := _with_drafts_questions(thread, use_thread(caller, thread, some, reader))):
            return
        earlier, count, limit = states[-1].config, len(states), limit - len(states)
        while states:
            yield states.pop(0)
        if count < wanted and not reader.listing.is_cut:
            return
        wanted = min(limit, count * MOST_BYTES // (reader.listing.bytes_read or 1) or 1)


def edit_state(
    *,
    caller: Caller,
    thread: Thread,
    steps: Steps | Callable[[Graph, StateSnapshot], Steps],
    at: Place | None = None,
    by: Caller | None = None,
) -> RunnableConfig:
    """Write as if nodes had, between jobs. Returns the new checkpoint's config.

    `steps` can be a function of the graph and of the state that is about to be edited.
    `by` is who makes the edit, where `caller` only stands for the thread's owner.
    """
    check_owner(caller, thread)
    check_keeps_draft_back(caller, thread)
    check_is_idle(thread.pk)
    check_place(thread, at)
    thread.graph = thread.graph or str(thread.metadata.get("graph_id") or "")
    if not thread.graph:
        raise DomainError("The thread has no graph yet. Run one, or set its metadata's graph_id.")
    latest, written = newest_checkpoint_id(thread.checkpoint_key), as_last_written(thread)
    for name in {thread.graph, written.graph}:
        check_may_edit(by or caller, name)
    if (draft := stopped_draft(thread)) and draft.tasks:
        raise Conflict(
            "The thread has stopped in a turn that is kept back for review, so its state cannot "
            "be edited. Answer it, go on with it, or send a new message."
        )
    if caller.app_user:
        check_graph(caller, written.graph)

    @contextmanager
    def between_jobs() -> Iterator[None]:
        nonlocal latest
        with transaction.atomic():
            locked = lock_live_thread(thread.pk)
            check_is_idle(thread.pk)
            check_place(thread, at)
            if newest_checkpoint_id(thread.checkpoint_key) != latest:
                raise Conflict("The thread's state changed during the edit. Try again.")
            note_speaker(locked, caller.app_user, at)
            yield
            latest = newest_checkpoint_id(thread.checkpoint_key)
            save_thread(locked, graph=locked.graph or thread.graph, is_stale=True)
        release_connection()

    def edit(graph: Graph) -> RunnableConfig:
        config = _config(written, at)
        given = steps(graph, graph.get_state(config)) if callable(steps) else steps
        if by != SYSTEM:  # A review must be able to correct or withdraw a reply.
            updates = [update.values for step in given for update in step]
            check_edit(thread, at, graph, lambda: graph.get_state(config).values, updates)
        return apply_edit(graph, config, given)

    editor = StateEditor(
        thread.checkpoint_key, str(thread.pk), between_jobs, written.graph, holds_thread=True
    )
    saved = use_thread(caller, written, edit, editor)
    thread.refresh_from_db(fields=["updated_at", "state_updated_at"])
    _refresh(caller, thread, was_edited=True)
    announce_thread(thread.pk)
    return saved


def read_job_state(job: Job, at: Place | None = None) -> StateSnapshot:
    """The latest state under the job's checkpoints, or that which `at` names."""

    def read(graph: Graph, config: RunnableConfig) -> StateSnapshot:
        return graph.get_state({"configurable": {**(at or {}), **config["configurable"]}})

    return use_job(job, read, key=job.checkpoint_key if at else job.working_key)


def read_shown_values(job: Job) -> Any:
    """Those that the job's owner sees, where it goes on from."""
    return read_job_state(job, {"checkpoint_ns": "", **job.options.get("checkpoint", {})}).values


def replacing(graph: Graph, values: Mapping[str, Any]) -> dict[str, Any]:
    """An update that sets these values, where a reducer would add them to what is there."""
    return {
        name: Overwrite(value) if isinstance(graph.channels.get(name), _REDUCING) else value
        for name, value in values.items()
    }


def edit_and_resume_job(
    *,
    job_id: UUID,
    caller: Caller,
    update: Mapping[str, Any],
    replace: bool = False,
    checkpoint_id: str | None = None,
    key: RequestKey | None = None,
) -> Job:
    """The update goes through the graph's reducers, unless it is to `replace` their values."""
    job = Job.objects.get(pk=job_id)
    check_control(caller, job)
    check_may_edit(caller, job.graph)
    seen = breakpoint_id(job) if checkpoint_id is None else checkpoint_id
    # Read again, as a twin of this request may have taken the job to where it is now seen.
    job.refresh_from_db()
    if key and key.was_used_on(job):
        return job
    if job.status == JobStatus.PAUSED and checkpoint_id is None and key is None:
        check_is_first_stop(job, caller)

    def check(current: Job) -> None:
        if current.status != JobStatus.PAUSED or not current.checkpoint_id:
            message = "Only a job that is paused between steps takes an update."
            error = refusal(current, ActionKind.RESUMED, caller, message)
            error.field = "update"
            raise error
        check_breakpoint(current, seen)

    check(job)

    @contextmanager
    def while_paused() -> Iterator[None]:
        nonlocal seen
        with transaction.atomic():
            check(lock_job(job_id))
            yield
            job.checkpoint_id, seen = latest_checkpoint_id(job.working_key), breakpoint_id(job)
            job.save(update_fields=["checkpoint_id"])
        release_connection()

    def edit(graph: Graph, config: RunnableConfig) -> None:
        if unknown := sorted(update.keys() - set(graph.stream_channels_list)):
            known = ", ".join(graph.stream_channels_list)
            raise InvalidInput(f"The state has no {unknown[0]!r}. It has: {known}.", field="update")
        values = replacing(graph, update) if replace else dict(update)
        check_edit(None, None, graph, lambda: graph.get_state(config).values, [values])
        apply_edit(graph, config, [[StateUpdate(values)]], "update")

    use_job(job, edit, while_paused)
    record_action(job, ActionKind.EDITED, caller)
    return resume_job(job_id=job_id, caller=caller, checkpoint_id=seen, key=key)


def refreshed(caller: Caller, thread: Thread) -> Thread:
    """With a true copy of its state. A job that fails or is cancelled leaves none."""
    if thread.is_stale:
        with suppress(Unavailable):  # Its graph is no longer served.
            _refresh(caller, thread)
    return thread


def _refresh(caller: Caller, thread: Thread, *, was_edited: bool = False) -> None:
    state = read_state(caller=caller, thread=thread)
    checkpoint_id = state.config.get("configurable", {}).get("checkpoint_id", "")
    copied = StateCopy.of(state.values, state, checkpoint_id)
    changes = copied.as_fields()
    del changes["state_updated_at"]  # That was when the copy became stale.
    with transaction.atomic():
        locked = lock_thread(thread.pk)
        is_current = latest_checkpoint_id(thread.checkpoint_key) == checkpoint_id
        if locked.draft_id:  # A draft moves on without a new checkpoint here.
            changes["state_bytes"] = max(changes["state_bytes"], locked.state_bytes or 0)
            is_current = is_current and locked.updated_at == thread.updated_at
        if locked.is_stale and is_current and (locked.is_temporary or not locked.deleted_at):
            # A cancelled job leaves nodes that are next, but the thread waits for nobody.
            if was_edited or (copied.interrupts and locked.resting_status != ThreadStatus.ERROR):
                changes["resting_status"] = copied.status
                if not unfinished_jobs(thread.pk).exists():
                    changes["status"] = copied.status
            changes["values"] = shared_if_large(copied.values, thread.checkpoint_key)
            Thread.objects.filter(pk=thread.pk).update(**changes)
            withdraw_questions(thread.pk, but=[each.id for each in state.interrupts])
    vars(thread).update(changes)


def _with_drafts_questions(thread: Thread, states: list[StateSnapshot]) -> list[StateSnapshot]:
    """Of a draft, the latest state shows where it has stopped and what it asks, and no more."""
    if not ((draft := stopped_draft(thread)) and draft.tasks):
        return states
    tasks = tuple(
        PregelTask(
            each["id"],
            each["name"],
            ("__pregel_pull", each["name"]),
            interrupts=tuple(Interrupt(**asked) for asked in each["interrupts"]),
        )
        for each in draft.tasks
    )
    stop: dict[str, Any] = {
        "tasks": tasks,
        "next": tuple(task.name for task in tasks),
        "interrupts": tuple(asked for task in tasks for asked in task.interrupts),
    }
    return [
        state._replace(**stop)
        if state.config.get("configurable", {}).get("checkpoint_id", "") == draft.head
        else state
        for state in states
    ]


def apply_edit(
    graph: Graph,
    config: RunnableConfig,
    steps: Steps,
    field: str = "values",
) -> RunnableConfig:
    if sum(map(len, steps)) > MOST_UPDATES:
        raise InvalidInput(f"An edit takes at most {MOST_UPDATES} updates.", field="supersteps")
    refuser = Refuser(InvalidInput(CALLS_A_MODEL, field=field))
    assert isinstance(graph.checkpointer, StateEditor)
    graph.checkpointer.check = refuser.check  # A router may catch the refusal, and guess.
    try:
        with paid_by(refuser):
            keep_threads_apart()
            return update_state(graph, config, steps)
    except (DomainError, *OUTAGES):
        raise
    except Exception as error:  # from the graph's own reducers and edges
        refuser.check()
        raise InvalidInput(
            f"The graph refused the update: {describe_error(error)}", field=field
        ) from None


def use_thread(
    caller: Caller,
    thread: Thread,
    use: Callable[[Graph], T],
    own_saver: CheckpointReader | None = None,
) -> T:
    saver = own_saver or CheckpointReader(thread.checkpoint_key, str(thread.pk))
    configurable = thread.config.get("configurable", {}) | {"thread_id": str(thread.pk)}
    release_connection()
    return read_graph(
        thread.graph,
        lambda graph: _use_with(saver, graph, use),
        config=thread.config | {"configurable": configurable},
        user=caller.details,
        # Sharing a thread does not share its maker's store.
        store_scope=store_scope(thread.owner_id, caller.app_user or thread.app_user),
        purpose="threads.update" if isinstance(saver, StateEditor) else "threads.read",
    )


def use_values(
    caller: Caller, thread: Thread, at: Place | None, use: Callable[[Graph, Any], T]
) -> T:
    """With the thread's own values, also where `at` is in a subgraph."""
    written, own = as_last_written(thread), None if (at or {}).get("checkpoint_ns") else at
    config = _config(written, own)
    return use_thread(caller, written, lambda graph: use(graph, graph.get_state(config).values))


def use_job(
    job: Job,
    use: Callable[[Graph, RunnableConfig], T],
    guard: Callable[[], AbstractContextManager[object]] | None = None,
    *,
    key: str = "",
) -> T:
    """With a `guard`, as `StateEditor` takes one, it may write."""
    key, thread_id = key or job.working_key, str(job.thread_id or job.pk)
    saver = (
        StateEditor(key, thread_id, guard, job.graph) if guard else CheckpointReader(key, thread_id)
    )
    config: RunnableConfig = {"configurable": {"thread_id": thread_id}}
    return read_graph(
        job.graph,
        lambda graph: _use_with(saver, graph, lambda own: use(own, config)),
        config=job.config,
        user=job.options.get("user"),
        store_scope=job.store_scope,
        purpose="threads.update" if guard else "threads.read",
    )


def _use_with(saver: BaseCheckpointSaver[str], shared: Graph, use: Callable[[Graph], T]) -> T:
    graph = with_checkpointer(shared, saver)
    return use(graph) if isinstance(saver, StateEditor) else despite_refused_updates(graph, use)


def _config(thread: Thread, at: Place | None) -> RunnableConfig:
    # The edges that an edit follows may read the config.
    return {
        "configurable": {
            **thread.config.get("configurable", {}),
            **(at or {}),
            "thread_id": str(thread.pk),
        }
    }
