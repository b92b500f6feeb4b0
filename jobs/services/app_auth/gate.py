"""The one gate between a caller and threads, assistants, crons and store items.

An app's user reaches their own rows. A handler widens that by returning True, or puts a filter
in its place. Whatever the action, the `read` handler must allow the row too, and each row that
it hangs from. For the app's own account, it is as if every handler had returned True.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from itertools import islice
from typing import Any, TypeVar, cast
from uuid import UUID

from django.db.models import Q, QuerySet

from jobs.errors import NotFound
from jobs.graphs.stores import open_store
from jobs.models import Assistant, Cron, Thread
from jobs.models.large_values import unload
from jobs.services.app_auth.handlers import AppRefusal, ask_handler, has_handler, has_store_handler
from jobs.services.assistants import find_assistant, graphs_own_assistants
from jobs.services.permissions import OF_APP_USERS, Caller, find_own_thread, threads_visible_to
from jobs.storage.store import Store

Row = TypeVar("Row", Thread, Assistant, Cron)
Value = dict[str, Any]
Labels = tuple[str, ...]
Narrow = Callable[[QuerySet[Any]], QuerySet[Any]]

_NO_ROWS = Q(pk__in=[])
_NOUNS = {Thread: "thread", Assistant: "assistant", Cron: "cron"}
_HANGS_FROM: dict[Any, dict[str, Any]] = {
    Thread: {"parent": Thread},
    Assistant: {},
    Cron: {"thread": Thread, "assistant": Assistant},
}


class _WatchedId(UUID):
    """Tells whether a handler has used it. Comparing, hashing and printing all read `int`."""

    was_used = False

    def __getattribute__(self, name: str) -> Any:
        if name == "int":
            object.__setattr__(self, "was_used", True)
        return super().__getattribute__(name)


class Gate:
    """For one request. Our own users are not put to the handlers."""

    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self._read: dict[tuple[Any, UUID], Q] = {}

    def has_handler(self, resource: str, action: str) -> bool:
        return has_handler(self.caller, resource, action)

    def ask(self, resource: str, action: str, value: Value) -> Q:
        """The rows that the action's handler allows, before `read` has had its say."""
        if not self.caller.app_user:
            return Q()
        verdict = ask_handler(self.caller, resource, action, value)
        return Q() if verdict is True else verdict or self.caller.owns

    def store(self, action: str, value: Value) -> Store:
        """Items have no metadata for a filter to match, so only True shares them.

        `get` is the store's `read`, so it is asked about each item that another action reaches.
        """
        sent = tuple(value["namespace"])
        is_shared, may_get = ask_handler(self.caller, "store", action, value) is True, None
        if action != "get" and not self.caller.is_app:
            if self.has_handler("store", "get"):
                may_get = partial(self._may_get, sent, len(value.get("namespace") or ()))
            else:
                is_shared = False
        # A user may have chosen their name, so the app's own code must pick or check the namespace.
        is_checked = self.caller.job_id or has_store_handler(self.caller)
        return open_store(
            self.caller.store_scope,
            of_all_app_users=is_shared,
            may_get=may_get,
            identity=self.caller.app_user if is_checked else "",
            job_id=self.caller.job_id,
        )

    def get(
        self,
        model: type[Row],
        key: UUID,
        action: str = "read",
        value: Value | None = None,
        *,
        stateless_too: bool = False,
    ) -> Row:
        """A hidden row is not found, as a deleted one is not."""
        noun, value = _NOUNS[model], {} if value is None else value
        value[f"{noun}_id"] = key
        allowed = self.ask(f"{noun}s", action, value)
        if action == "read":
            self._read[model, key] = allowed
        if (row := self.find(model, key, allowed, stateless_too=stateless_too)) is None:
            raise NotFound(f"There is no {noun} {key}.")
        return row

    def find(
        self, model: type[Row], key: UUID, allowed: Q, *, stateless_too: bool = False
    ) -> Row | None:
        """`allowed` is what `ask` has returned. Services then let the caller act on the row."""
        row: Any = None
        # Nearly always it is the caller's own thread, which a cheaper query finds.
        if model is Thread and allowed in (Q(), self.caller.owns):
            row = find_own_thread(self.caller, key)
        if row is None:
            rows = self._rows(model, allowed, stateless_too).filter(pk=key)
            row = (rows.defer("values") if model is Thread else rows).first()
        if row and self.caller.app_user:
            if not self._may_read(row, allowed):
                return None
            if row.app_user not in ("", self.caller.app_user):
                self.caller.shared_rows.add(row)
        return cast(Row | None, row)

    def is_taken(self, model: type[Row], key: UUID) -> bool:
        """By a row of another's that is hidden from the caller.

        A `create` handler that records owners would take the caller for its maker.
        """
        others = model.objects.filter(pk=key).exclude(self.caller.owns)
        return others.exists() and not self._listed(model, Q(pk=key)).exists()

    def assistant(self, id_or_graph: str) -> Assistant:
        return self.get(Assistant, self._named(id_or_graph).pk, value={"metadata": {}})

    def assistant_to_run(self, id_or_graph: str) -> Assistant:
        """Any user may run a served graph, even where a handler keeps them from assistants."""
        found = self._named(id_or_graph)
        return self.assistant(id_or_graph) if found.app_user else found

    def search(
        self, model: type[Row], allowed: Q, narrow: Narrow = QuerySet.all, enough: int | None = None
    ) -> tuple[QuerySet[Row], bool]:
        """The rows that may be listed, as `narrow` picks and sorts them, and whether that is all.

        If the `read` handler goes by the id, each row is put to it, until there are `enough`.
        """
        rows = narrow(self._rows(model, allowed))
        if not self.caller.app_user:
            return rows, True
        for field, parent in _HANGS_FROM[model].items():
            named = rows.exclude(**{field: None}).order_by().values(field)
            if named.exists():
                parents = self._listed(parent, Q(pk__in=named))
                rows = rows.filter(Q(**{field: None}) | Q(**{f"{field}__in": parents.values("pk")}))
        if not self.has_handler(f"{_NOUNS[model]}s", "read"):
            readable = Q() if self.caller.is_app else self.caller.owns
            return rows.filter(self._or_graphs_own(model, readable)), True
        if (some := next(iter(rows.order_by().values_list("pk", flat=True)[:1]), None)) is None:
            return rows, True
        watched = _WatchedId(int=some.int)
        readable = self._readable_or_none(model, watched)
        if not watched.was_used:
            return rows.filter(self._or_graphs_own(model, readable)), True
        keys = list(islice(self._readable_keys(rows), enough))
        return rows.filter(pk__in=keys), len(keys) != enough

    def threads_for(self, action: str, value: Value, wanted: Q) -> dict[Thread, Value]:
        """The wanted threads on which the action is allowed, each with the handler's `value`."""
        mine = Q() if self.caller.app_user else self.caller.owns
        keys = self._listed(Thread, mine & wanted).values_list("pk", flat=True)
        threads, refusal = {}, None
        for key in list(keys):
            try:
                with suppress(NotFound):
                    own = deepcopy(value)
                    threads[thread := self.get(Thread, key, action, own)] = own
                    unload(thread)
            except AppRefusal as error:
                if error.is_failure:
                    raise
                refusal = error
        if refusal and not threads:
            raise refusal
        return threads

    def is_all_still_shared(self) -> bool:
        """Whether the others' threads that a request has reached can still be read."""
        threads = [row for row in self.caller.shared_rows if isinstance(row, Thread)]
        return all(self.find(Thread, row.pk, Q(), stateless_too=True) for row in threads)

    def _may_get(
        self, sent: Labels, depth: int, namespace: Labels, key: str, is_others: bool
    ) -> bool:
        """Whether a `get` would return the item. Its handler may move a namespace.

        So it is also asked by the name that the caller `sent`, which has become `depth` labels.
        """
        is_refused = False
        for name in dict.fromkeys([namespace, sent + namespace[depth:]]):
            value: Value = {"namespace": name, "key": key}
            try:
                verdict = ask_handler(self.caller, "store", "get", value)
            except AppRefusal as refusal:
                if refusal.is_failure:
                    raise
                is_refused = True
                continue
            if (tuple(value.get("namespace") or ()), value.get("key")) == (namespace, key):
                return verdict is True or not is_others
        return not (is_others or is_refused)

    def _listed(self, model: Any, wanted: Q) -> QuerySet[Any]:
        return self.search(model, Q(), lambda rows: rows.filter(wanted))[0]

    def _named(self, id_or_graph: str) -> Assistant:
        among = OF_APP_USERS if self.caller.app_user else None
        return find_assistant(self.caller, id_or_graph, among=among)

    def _rows(self, model: Any, allowed: Q, stateless_too: bool = False) -> QuerySet[Any]:
        """No handler can widen these: an app's user never reaches a row of one of our users."""
        if model is Thread and not self.caller.app_user:
            rows = threads_visible_to(self.caller)
        else:
            kept = OF_APP_USERS & allowed if self.caller.app_user else self.caller.owns
            rows = model.objects.filter(self._or_graphs_own(model, kept))
        if model is not Thread:
            return rows
        present = Q(deleted_at=None) | Q(is_temporary=True) if stateless_too else Q(deleted_at=None)
        return rows.filter(present, self.caller.passes_privacy)

    def _or_graphs_own(self, model: Any, allowed: Q) -> Q:
        """A graph's own assistant has nobody's metadata, so no filter could let it through."""
        if allowed and model is Assistant:
            return allowed | graphs_own_assistants(self.caller)
        return allowed

    def _may_read(self, row: Any, matched: Q) -> bool:
        """The row is known to match `matched`, which is often all that `read` asks."""
        model = type(row)
        readable = self._readable(model, row.pk)
        if not (readable == matched or self._matches(model, row.pk, row.app_user, readable)):
            return False
        for field, parent in _HANGS_FROM[model].items():
            key = getattr(row, f"{field}_id")
            if key and not self._listed(parent, Q(pk=key)).exists():
                return False
        return True

    def _readable_keys(self, rows: QuerySet[Any]) -> Iterator[UUID]:
        for key, maker in rows.values_list("pk", "app_user"):
            if self._matches(rows.model, key, maker, self._readable_or_none(rows.model, key)):
                yield key

    def _matches(self, model: Any, key: UUID, maker: str, allowed: Q) -> bool:
        if not allowed or not maker:  # Only a graph's own assistant has no maker.
            return True
        if allowed == self.caller.owns:
            return maker == self.caller.app_user
        return bool(model.objects.filter(allowed, pk=key).exists())

    def _readable(self, model: Any, key: UUID) -> Q:
        if (model, key) not in self._read:
            self._read[model, key] = self._ask_read(model, key)
        return self._read[model, key]

    def _readable_or_none(self, model: Any, key: UUID) -> Q:
        """In a list, a refusal hides the row and does not refuse the request."""
        try:
            return self._ask_read(model, key)
        except AppRefusal as refusal:
            if refusal.is_failure:
                raise
            return _NO_ROWS

    def _ask_read(self, model: Any, key: UUID) -> Q:
        noun = _NOUNS[model]
        extra: Value = {"metadata": {}} if model is Assistant else {}
        return self.ask(f"{noun}s", "read", {f"{noun}_id": key} | extra)
