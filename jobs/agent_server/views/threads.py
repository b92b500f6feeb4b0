import re
from contextlib import suppress
from functools import partial
from typing import Any, cast
from uuid import UUID, uuid4

from django.db.models import BooleanField, Func, JSONField, Q, QuerySet, Value
from django.http import HttpResponseBase
from langgraph.types import StateUpdate
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server import bodies
from jobs.agent_server.base import ProtocolView, Search, selected, uuid_of
from jobs.agent_server.replies import thread_json
from jobs.agent_server.thread_streams import thread_stream
from jobs.errors import Conflict, InvalidInput, NotFound
from jobs.graphs.commands import checkpointable, command_of
from jobs.graphs.encoding import checkpoint_json, encode, state_json
from jobs.lib.jsonable import to_jsonable
from jobs.long_replies import long_json
from jobs.models import Thread
from jobs.models.large_values import one_at_a_time
from jobs.models.piece import containing
from jobs.services import state, threads
from jobs.services.assistants import own_assistant_id
from jobs.services.forgetting import drop_history

_PATH = re.compile(r"(values|metadata|config|interrupts)(\.[^.\[\]]+|\[-?\d{1,9}\])*")
_PATH_STEP = re.compile(r"([^.\[\]]+)|\[(-?\d+)\]")
# Threads of one status come in the order of the index.
_SORT_COLUMNS = {"thread_id": [], "status": ["status", "updated_at"]}
# Up to so many are each a condition, which PostgreSQL plans better.
_FEW_PATTERNS = 10


class ThreadsView(ProtocolView):
    section = "threads"

    def json(self, thread: Thread, *, with_values: bool = True) -> dict[str, Any]:
        return thread_json(state.refreshed(self.caller, thread), with_values=with_values)

    def authorized_new_thread(self, body: bodies.NewThread) -> tuple[bodies.NewThread, Q]:
        """The handler is shown the id that the thread gets, and never one that is hidden."""
        if self.gate.has_handler("threads", "create"):
            if body.thread_id and self.gate.is_taken(Thread, body.thread_id):
                raise Conflict(f"The id {body.thread_id} is taken.", field="thread_id")
            body.thread_id = body.thread_id or uuid4()
        return self.authorized("threads", "create", body)

    def thread_changes(self, value: dict[str, Any]) -> bodies.ThreadChange:
        """What the `update` handler has added to a state edit or a cancel."""
        changes = {name: value.get(name) for name in bodies.ThreadChange.model_fields}
        return self.changed_body(bodies.ThreadChange(), to_jsonable(changes))

    def keep_changes(self, thread_id: UUID, change: bodies.ThreadChange) -> None:
        if change.metadata or change.ttl:
            with suppress(NotFound):  # A stateless run's thread goes when the run ends.
                threads.update_thread(
                    caller=self.caller,
                    thread_id=thread_id,
                    metadata=change.metadata,
                    ttl=ttl_of(change),
                )

    def authorized_search(self) -> tuple[bodies.ThreadSearch, Search]:
        sent = self.body(bodies.ThreadSearch)
        search, allowed = self.authorized("threads", "search", sent, status=sent.status)
        if named := search.metadata.get("assistant_id"):
            search.metadata = search.metadata | {"assistant_id": own_assistant_id(named)}
        filters = {
            "metadata__contains": search.metadata or None,
            "pk__in": search.ids,
            "status": search.status,
            "created_at__gte": search.created_after,
            "created_at__lt": search.created_before,
            "state_updated_at__gte": search.state_updated_after,
            "state_updated_at__lt": search.state_updated_before,
        }
        wanted = Q(is_temporary=False, **{k: v for k, v in filters.items() if v is not None})
        wanted &= _with_any(search.metadata_any) & ~_with_any(search.exclude_metadata)

        def narrow(rows: QuerySet[Thread]) -> QuerySet[Thread]:
            rows = rows.filter(wanted)
            rows = containing(rows, "values", search.values) if search.values else rows
            return rows if search.shows_values else rows.defer("values")

        return search, Search(Thread, allowed, narrow)


class CreateView(ThreadsView):
    def post(self, request: Request) -> Response:
        body = self.body(bodies.NewThread)
        body, allowed = self.authorized_new_thread(body)
        thread, is_new = threads.create_thread(
            caller=self.caller, thread_id=body.thread_id, metadata=body.metadata, ttl=ttl_of(body)
        )
        if not is_new:
            is_ours = body.if_exists == "do_nothing" and thread.owner_id == self.caller.user_id
            if not (is_ours and self.gate.find(Thread, thread.pk, allowed)):
                raise Conflict(f"The id {thread.pk} is taken.", field="thread_id")
        elif body.supersteps:
            self._fill(thread, body.supersteps)
        return Response(self.json(thread))

    def _fill(self, thread: Thread, supersteps: list[bodies.Superstep]) -> None:
        steps = [
            [
                StateUpdate(
                    cast(Any, command_of(each.command.given())) if each.command else each.values,
                    each.as_node,
                )
                for each in step.updates
            ]
            for step in supersteps
        ]
        try:
            state.edit_state(caller=self.caller, thread=thread, steps=steps)
        except Exception:
            threads.clear_thread(thread.pk)
            raise


class SearchView(ThreadsView):
    def post(self, request: Request) -> HttpResponseBase:
        search, found = self.authorized_search()
        if bad := next(
            (path for path in search.extract.values() if not _PATH.fullmatch(path)), None
        ):
            raise InvalidInput(
                f"{bad!r} is not a path such as values.messages[-1].", field="extract"
            )

        def as_json(thread: Thread) -> dict[str, Any]:
            shown = self.json(thread, with_values=search.shows_values)
            extracted = {name: _extract(shown, path) for name, path in search.extract.items()}
            return shown | ({"extracted": extracted} if extracted else {})

        columns = _SORT_COLUMNS.get(search.sort_by, [search.sort_by])
        return self.search_page(found, search, search.order(*columns), as_json)


class CountView(ThreadsView):
    def post(self, request: Request) -> Response:
        return self.search_count(self.authorized_search()[1])


class PruneView(ThreadsView):
    def post(self, request: Request) -> Response:
        body = self.body(bodies.Pruning)
        found = self.gate.threads_for("delete", {}, Q(pk__in=body.thread_ids))
        for thread in one_at_a_time(found):
            if body.strategy == "delete":
                threads.delete_thread(caller=self.caller, thread=thread)
            else:
                drop_history(caller=self.caller, thread_id=thread.pk)
        return Response({"pruned_count": len(found)})


class ThreadView(ThreadsView):
    def get(self, request: Request, thread_id: str) -> Response:
        thread = self.thread(thread_id)
        shown = self.json(thread)
        if "ttl" in self.query(bodies.ThreadQuery).include:
            ttl = {
                "strategy": thread.on_expiry,
                "ttl_minutes": thread.ttl_minutes,
                "expires_at": thread.expires_at,
            }
            shown["ttl"] = ttl if thread.ttl_minutes else None
        return Response(shown)

    def patch(self, request: Request, thread_id: str) -> Response:
        key, body = uuid_of(thread_id, "thread_id"), self.body(bodies.ThreadChange)
        body, allowed = self.authorized("threads", "update", body, thread_id=key)
        if not self.gate.find(Thread, key, allowed):
            raise NotFound(f"There is no thread {key}.")
        thread = threads.update_thread(
            caller=self.caller, thread_id=key, metadata=body.metadata, ttl=ttl_of(body)
        )
        if "return=minimal" in request.headers.get("Prefer", ""):
            return Response(status=204)
        return Response(self.json(thread))

    def delete(self, request: Request, thread_id: str) -> Response:
        threads.delete_thread(caller=self.caller, thread=self.thread(thread_id, "delete"))
        return Response(status=204)


class CopyView(ThreadsView):
    def post(self, request: Request, thread_id: str) -> Response:
        thread = self.thread(thread_id)
        body = bodies.NewThread(thread_id=uuid4(), metadata=thread.metadata)
        body, _ = self.authorized("threads", "create", body)
        twin = threads.copy_thread(
            caller=self.caller,
            thread_id=thread.pk,
            metadata=body.metadata,
            copy_id=body.thread_id or uuid4(),
            ttl=ttl_of(body),
        )
        return Response(self.json(twin))


class StateView(ThreadsView):
    def get(self, request: Request, thread_id: str, checkpoint_id: str = "") -> Response:
        query = self.query(bodies.StateQuery)
        query.checkpoint = bodies.Checkpoint(checkpoint_id=to_jsonable(checkpoint_id))
        return self.read(thread_id, query)

    def read(self, thread_id: str, query: bodies.StateQuery) -> Response:
        thread = self.thread(thread_id)
        found = state.read_state(
            caller=self.caller, thread=thread, at=query.checkpoint.place, subgraphs=query.subgraphs
        )
        return Response(selected(state_json(found, str(thread.pk)), query.select))


class LatestStateView(StateView):
    def post(self, request: Request, thread_id: str) -> Response:
        body = self.body(bodies.StateEdit)
        value: dict[str, Any] = {"metadata": {}}
        thread, change = self.thread(thread_id, "update", value), self.thread_changes(value)
        at = (
            {"checkpoint_id": body.checkpoint_id} if body.checkpoint_id else {}
        ) | body.checkpoint.place
        steps = [[StateUpdate(checkpointable(body.values), body.as_node)]]
        saved = checkpoint_json(
            state.edit_state(caller=self.caller, thread=thread, steps=steps, at=at), str(thread.pk)
        )
        self.keep_changes(thread.pk, change)
        # The Python SDK reads the first, and the JavaScript one the second.
        return Response(
            {"checkpoint": saved, "configurable": saved, "checkpoint_id": saved["checkpoint_id"]}
        )


class CheckpointStateView(StateView):
    http_method_names = ["post", "options"]

    def post(self, request: Request, thread_id: str) -> Response:
        return self.read(thread_id, self.body(bodies.StateQuery))


class HistoryView(ThreadsView):
    def get(self, request: Request, thread_id: str) -> HttpResponseBase:
        return self.read(thread_id, self.query(bodies.HistoryQuery))

    def post(self, request: Request, thread_id: str) -> HttpResponseBase:
        return self.read(thread_id, self.body(bodies.HistoryQuery))

    def read(self, thread_id: str, query: bodies.HistoryQuery) -> HttpResponseBase:
        thread = self.thread(thread_id)
        history = state.read_history(
            caller=self.caller,
            thread=thread,
            limit=query.limit,
            at=query.checkpoint.place,
            before=query.before,
            metadata={name: each for name, each in query.metadata.items() if name != "thread_id"},
        )
        states = map(partial(state_json, thread_id=str(thread.pk)), history)
        return long_json(self.request, map(partial(selected, fields=query.select), states), encode)


class StreamView(ThreadsView):
    def get(self, request: Request, thread_id: str) -> HttpResponseBase:
        modes = self.query(bodies.ThreadStreamQuery).stream_mode
        after = request.headers.get("Last-Event-ID")
        return thread_stream(request, self.caller, self.thread(thread_id), after=after, modes=modes)


def ttl_of(body: bodies.ThreadChange) -> threads.TTL | None:
    return threads.TTL(body.ttl.ttl, body.ttl.strategy) if body.ttl else None


def _with_any(patterns: list[bodies.Object] | None) -> Q:
    """With no patterns it is no condition, also when it is negated."""
    if len(patterns or ()) > _FEW_PATTERNS:
        return Q(_ContainsAny(Value(patterns, JSONField()), "metadata"))
    return Q(*(("metadata__contains", each) for each in patterns or ()), _connector=Q.OR)


class _ContainsAny(Func):
    """For each `@>` of a condition, PostgreSQL keeps a copy of the row's value. Here it has one."""

    template = "EXISTS (SELECT FROM jsonb_array_elements(%(expressions)s @> pattern)"
    arg_joiner = ") AS patterns(pattern) WHERE "
    output_field = BooleanField()


def _extract(found: Any, path: str) -> Any:
    try:
        for step in _PATH_STEP.finditer(path):
            if not isinstance(found, dict | list):
                return None
            key: Any = step[1] or int(step[2])
            found = found[key]
    except (LookupError, TypeError):
        return None
    return found
