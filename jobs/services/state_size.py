"""A state is read whole, so there is a limit to what clients can pile up in one.

The thread's row keeps a size, by which an ordinary turn passes. Before a refusal, the state itself
is read and given the update. A graph's own output is never refused.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.db.models import BigIntegerField, Func, Sum

from jobs.errors import InvalidInput
from jobs.lib.db import DATABASE_ERRORS
from jobs.lib.json_values import size_of
from jobs.lib.own_json import to_own_json
from jobs.models import Job, Thread, ThreadStatus
from jobs.privacy.errors import describe_error
from jobs.services.permissions import owner_of
from jobs.states import ACTIVE_STATUSES

if TYPE_CHECKING:
    from jobs.graphs.factories import Graph

logger = logging.getLogger(__name__)

# By default, a request on a full thread then adds under 150 MB to the API.
BODIES_IN_A_STATE = 4
# Of a body. A full thread still takes an answer of this size.
SMALL_SHARE = 100


def admit_input(thread: Thread, job: Job) -> int | None:
    """Refuses a job that would overfill its thread, or returns the thread's new `state_bytes`."""
    if job.checkpoint_id or "answers" in job.options:  # What it brings has been admitted.
        return thread.state_bytes
    kind = job.options.get("input_kind")
    if kind != "command":
        updates = [] if kind == "none" else [job.input["value"] if kind else job.input]
        return _admit(thread, job, updates, [], is_input=not kind)
    command = job.input["command"]
    goto = command.get("goto")
    sent = [each for each in (goto if isinstance(goto, list) else [goto]) if isinstance(each, dict)]
    update, resume = command.get("update"), command.get("resume")
    answers = [] if resume is None else [resume]
    return _admit(thread, job, [update] if update else [], sent + answers, is_answer=bool(answers))


def admit_answer(thread: Thread, job: Job, answer: Any) -> None:
    """The caller holds the thread's row."""
    thread.state_bytes = _admit(thread, job, [], [answer], is_answer=True)
    thread.save(update_fields=["state_bytes"])


def check_edit(
    thread: Thread | None,
    at: Mapping[str, Any] | None,
    graph: "Graph",
    read_values: Callable[[], Any],
    updates: Sequence[Any],
) -> None:
    """An edit that makes a state no larger is always taken."""
    updates = [each for each in updates if each is not None]
    brought, room = _size(updates), _room(thread)
    if not (thread and _plainly_fits(thread, at, brought, room)):
        before = _size([values := read_values()])
        if _size_after(updates, room, graph, values) > max(room, before):
            raise _too_large()


def _admit(
    thread: Thread,
    job: Job,
    updates: list[Any],
    beside: list[Any],
    *,
    is_input: bool = False,
    is_answer: bool = False,
) -> int | None:
    """`updates` go through the reducers, and what is `beside` them goes to nodes."""
    brought, at = sum(map(size_of, updates + beside)), job.options.get("checkpoint")
    size = (thread.state_bytes or 0) + brought
    # Never what is measured below, as the job may be cancelled before it removes anything.
    counted = None if thread.state_bytes is None else size
    is_free = not brought or (is_answer and _is_small(brought))
    if is_free or _plainly_fits(thread, at, brought, room := _room(thread)):
        return counted

    def measure(graph: "Graph", values: Any) -> int:
        taken = [_within_schema(graph, job.input)] if is_input else updates
        return _size_after(taken, room, graph, values) + _size(beside)

    # The state that can be read leaves out a draft, which an answer would add to.
    if thread.graph and not (is_answer and thread.draft_id):
        from jobs.services.state import use_values  # noqa: PLC0415 (it loads LangGraph)

        try:
            size = use_values(owner_of(job), thread, at, measure)
        except (InvalidInput, *DATABASE_ERRORS):
            raise
        except Exception as error:  # Its last graph is gone, or fails with that job's config.
            logger.info("Cannot measure thread %s: %s", thread.pk, describe_error(error))
    if size > room:
        raise _too_large()
    return counted


def _plainly_fits(thread: Thread, at: Mapping[str, Any] | None, brought: int, room: int) -> bool:
    is_at_head = not at or at.get("checkpoint_id", thread.checkpoint_id) == thread.checkpoint_id
    is_known = thread.state_bytes is not None and is_at_head and not thread.is_stale
    return (is_known or _is_small(brought)) and (thread.state_bytes or 0) + brought <= room


def _room(thread: Thread | None) -> int:
    """The limit, less the inputs that are on their way into the state."""
    most: int = BODIES_IN_A_STATE * settings.AGENTOPS_MAX_BODY_BYTES
    if thread is None or thread.status == ThreadStatus.IDLE:
        return most
    coming = Job.objects.filter(thread=thread, status__in=ACTIVE_STATUSES, checkpoint_id="")
    unpacked = Func(
        "input", template="pg_column_size(%(expressions)s #> '{}')", output_field=BigIntegerField()
    )
    return most - int(coming.aggregate(size=Sum(unpacked, default=0))["size"])


def _size_after(updates: Sequence[Any], room: int, graph: "Graph", values: Any) -> int:
    """If they would not fit side by side, the reducers say what the updates replace or remove."""
    if (size := _size([values, *updates])) <= room:
        return size
    root = graph.stream_channels if isinstance(graph.stream_channels, str) else ""
    channels: Mapping[str, Any] = graph.channels
    after, others = {root: values} if root else dict(values), []
    for update in deepcopy(updates):
        if not (root or isinstance(update, dict)):
            others.append(update)
            continue
        for name, value in ({root: update} if root else update).items():
            if after.get(name) is None:
                after[name] = value
                continue
            try:
                channel = channels[name].from_checkpoint(after[name])
                channel.update([value])
            except Exception as error:
                message = f"The graph refused the update: {describe_error(error)}"
                raise InvalidInput(message) from None
            after[name] = channel.get()
    return _size([after[root] if root else after, *others])


def _within_schema(graph: "Graph", given: dict[str, Any]) -> dict[str, Any]:
    """LangGraph drops an input's other keys, so they can make no room."""
    builder: Any = getattr(graph, "builder", None)
    known = builder.schemas[builder.input_schema] if builder else given
    return {name: each for name, each in given.items() if name in known or "__root__" in known}


def _size(values: Sequence[Any]) -> int:
    return sum(size_of(to_own_json(each)) for each in values)


def _is_small(size: int) -> bool:
    return bool(size * SMALL_SHARE <= settings.AGENTOPS_MAX_BODY_BYTES)


def _too_large() -> InvalidInput:
    return InvalidInput(
        f"A thread's state may hold {_room(None)} bytes ({BODIES_IN_A_STATE} times "
        "AGENTOPS_MAX_BODY_BYTES), with the inputs of its waiting runs. Send less, start a new "
        "thread, or shrink this one with a state edit, such as a RemoveMessage."
    )
