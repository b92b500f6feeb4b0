"""LangGraph's long-term memory, in a table of our own, with one store to each owner.

LangGraph's `PostgresStore` has no owners, needs pgvector, and holds its connection while it
waits for an embedding.
"""

import asyncio
import heapq
import json
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import timedelta
from functools import partial, wraps
from itertools import chain, count, islice
from typing import Any

import numpy as np
from django.db.models import BooleanField, F, Q, QuerySet
from django.db.models.expressions import RawSQL
from django.db.models.functions import Now
from langgraph.store.base import (
    BaseStore,
    GetOp,
    Item,
    ListNamespacesOp,
    Op,
    PutOp,
    Result,
    SearchItem,
    SearchOp,
    TTLConfig,
    get_text_at_path,
    validate_op_namespace,
)

from jobs.lib.db import release_connection, released_connection, through_outages
from jobs.lib.event_loop import off_loop
from jobs.lib.own_json import to_own_json
from jobs.lib.text import clean_text
from jobs.models import StoreItem
from jobs.models.large_values import one_at_a_time, sparingly
from jobs.storage.leases import worker_transaction
from jobs.storage.namespaces import escaped, joined, split
from jobs.storage.store_reach import StoreReach, meant_by_app

# An entry of PostgreSQL's index holds about 2,700 bytes.
LONGEST_ADDRESS_BYTES = 2000
ROWS_PER_FETCH = 1000
# Of a prefix or a suffix, which becomes a regular expression.
MOST_LABELS = 100
# An item's own `index`. Each field may be all of the item, and each text is embedded.
MOST_INDEXED_FIELDS, MOST_INDEXED_TEXTS = 32, 10_000
# Each takes the path and the value, as often as it names them.
_FOUND, _GIVEN = "value #> %s::text[]", "%s::jsonb"
_TESTS = {"$eq": f"{_FOUND} = {_GIVEN}", "$ne": f"{_FOUND} IS DISTINCT FROM {_GIVEN}"} | {
    name: f"jsonb_typeof({_FOUND}) = jsonb_typeof({_GIVEN}) AND {_FOUND} {sign} {_GIVEN}"
    for name, sign in {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}.items()
}
# Past this many tests, a row's value is unpacked once for all of them, and not once for each.
_FEW_TESTS = 4
_REPLACED_FIELDS = (
    *("value", "vectors", "embedded_by", "written_by", "job_id"),
    *("ttl", "expires_at", "updated_at"),
)
# Jobs are claimed and ended through the same pool, which slow searches must not use up.
_queries = threading.Semaphore(4)


class StoreInputError(ValueError):
    """An operation that no store could carry out."""


@dataclass(frozen=True)
class SemanticIndex:
    # Vectors of another model cannot be compared, so each item records this name.
    name: str
    fields: Sequence[str]
    embed_documents: Callable[[list[str]], list[list[float]]]
    embed_query: Callable[[str], list[float]]


def _taking_dots(method: Callable[..., Any]) -> Any:
    """LangGraph refuses a label with a dot, but a label is often a user's e-mail address."""

    @wraps(method)
    def call(store: BaseStore, *args: Any, **named: Any) -> Any:
        for name in named.keys() & {"namespace", "prefix", "suffix"}:
            named[name] = named[name] and escaped(named[name])
        return method(store, *map(escaped, args[:1]), *args[1:], **named)

    return call


class Store(BaseStore):
    supports_ttl = True
    # If set, a search gives an iterator, which reads a large item only when it comes to it.
    searches_lazily = False

    get, aget = _taking_dots(BaseStore.get), _taking_dots(BaseStore.aget)
    put, aput = _taking_dots(BaseStore.put), _taking_dots(BaseStore.aput)
    delete, adelete = _taking_dots(BaseStore.delete), _taking_dots(BaseStore.adelete)
    search, asearch = _taking_dots(BaseStore.search), _taking_dots(BaseStore.asearch)
    list_namespaces = _taking_dots(BaseStore.list_namespaces)
    alist_namespaces = _taking_dots(BaseStore.alist_namespaces)

    def __init__(
        self,
        reach: StoreReach,
        *,
        index: SemanticIndex | None = None,
        ttl: TTLConfig | None = None,
        check_lease: Callable[[], None] | None = None,
        job_id: str = "",
    ) -> None:
        """A job gives `check_lease`, which each write must pass. It also waits out an outage."""
        self._reach, self._index, self.ttl_config = reach, index, ttl
        self._check_lease, self._job_id = check_lease, job_id

    def batch(self, ops: Iterable[Op]) -> list[Result]:
        ops = list(ops)
        for op in ops:
            validate_op_namespace(op)
        if asyncio._get_running_loop() is None:
            release_connection()  # An embedding may take long.
        return [self._apply(op, vectors) for op, vectors in zip(ops, self._embed(ops), strict=True)]

    async def abatch(self, ops: Iterable[Op]) -> list[Result]:
        return await asyncio.to_thread(self.batch, list(ops))

    def _embed(self, ops: Sequence[Op]) -> list[bytes]:
        """The vectors that each stores, from one call to the model."""
        texts = [self._texts(op) for op in ops]
        if not (self._index and any(texts)):
            return [b""] * len(ops)
        rows = iter(_unit_vectors(self._index.embed_documents([*chain.from_iterable(texts)])))
        return [b"".join(next(rows).tobytes() for _ in each) for each in texts]

    def _texts(self, op: Op) -> list[str]:
        if not (self._index and isinstance(op, PutOp)) or op.value is None or op.index is False:
            return []
        paths, value = self._index.fields if op.index is None else op.index, to_own_json(op.value)
        if op.index and sum(1 + "".join(path).count(",") for path in paths) > MOST_INDEXED_FIELDS:
            raise StoreInputError(f"An item's index may name {MOST_INDEXED_FIELDS} fields at most.")
        texts = [text for path in paths for text in get_text_at_path(value, path)]
        if len(texts) > MOST_INDEXED_TEXTS:
            raise StoreInputError(f"An item may have {MOST_INDEXED_TEXTS:,} indexed texts at most.")
        return texts

    def _apply(self, op: Op, vectors: bytes) -> Result:
        match op:
            case GetOp():
                return self._query(lambda: self._get(op))
            case SearchOp(query=str(query)) if query and self._index:
                wanted = _unit_vectors([self._index.embed_query(query)])[0]
                return self._query(lambda: self._search_by_meaning(op, wanted))
            case SearchOp():
                return self._query(lambda: self._search(op))
            case ListNamespacesOp():
                return self._query(lambda: self._namespaces(op))
        item = None if op.value is None else self._new_item(op, vectors)
        return self._query(lambda: self._write(op, item))

    def _write(self, op: PutOp, item: StoreItem | None) -> None:
        if self._check_lease is None:
            self._put(op, item)
            return
        with worker_transaction():
            self._put(op, item)
            # Last, when the item is locked: whoever gets the job after this writes after it too.
            self._check_lease()

    def _query(self, run: Callable[[], Result]) -> Result:
        def attempt() -> Result:
            # A handler may be slow, and gives the connection back while it runs.
            with nullcontext() if self._reach.may_get else _queries, released_connection():
                return run()

        return off_loop(partial(through_outages, attempt) if self._check_lease else attempt)

    def _items(self, labels: Sequence[str] = ()) -> QuerySet[StoreItem]:
        alive = Q(expires_at=None) | Q(expires_at__gt=Now())
        readable = self._reach.readable(joined(labels))
        return StoreItem.objects.filter(alive, readable).defer("vectors")

    def _shown(self, items: QuerySet[StoreItem]) -> Iterator[int]:
        """The keys of those that the `get` handler allows. It is asked no more than is needed."""
        addresses = items.values_list("pk", "scope", "namespace", "key")
        for doublings in count():
            start = ROWS_PER_FETCH * (2**doublings - 1)
            rows = list(addresses[start : 2 * start + ROWS_PER_FETCH])
            yield from (pk for pk, *address in rows if self._reach.shows(*address))
            if len(rows) < start + ROWS_PER_FETCH:
                return

    def _first(self, items: QuerySet[StoreItem], most: int | None = None) -> QuerySet[StoreItem]:
        """Newest first. Of those that are not hidden, it holds at least the first `most`."""
        items = items.order_by("-updated_at", "-pk")
        if self._reach.may_get:
            return items.filter(pk__in=list(islice(self._shown(items), most)))
        return items

    def _get(self, op: GetOp) -> Item | None:
        items = self._items(op.namespace).filter(**_address(op)).order_by("-updated_at")
        if self._reach.is_the_apps:  # No user's item hides the one that the app has written.
            is_meant = meant_by_app(joined(op.namespace))
            items = items.alias(is_meant=is_meant).order_by("-is_meant", "-updated_at")
        row = items.first()
        return Item(**_item_fields(self._refreshed([row], op)[0])) if row else None

    def _new_item(self, op: PutOp, vectors: bytes) -> StoreItem:
        item = StoreItem(value=to_own_json(op.value), job_id=self._job_id or None, **_address(op))
        if len(f"{item.namespace}{item.key}".encode()) > LONGEST_ADDRESS_BYTES:
            raise StoreInputError(
                f"A namespace and a key may have {LONGEST_ADDRESS_BYTES:,} bytes together."
            )
        if op.ttl is not None:
            item.ttl = timedelta(minutes=op.ttl)
            item.expires_at = item.updated_at + item.ttl
        if self._index and vectors:
            item.vectors, item.embedded_by = vectors, self._index.name
        return item

    def _put(self, op: PutOp, item: StoreItem | None) -> None:
        """Where several stores are in reach, it replaces the item of that address in each."""
        address = _address(op)
        scope, replaced = self._reach.for_writing(address["namespace"])
        at_address = StoreItem.objects.filter(**address)
        if item is None:
            self._first(at_address.filter(Q(scope=scope) | replaced)).delete()
            return
        item.scope, item.written_by = scope, "" if scope == self._reach.scope else self._reach.scope
        if scope == self._reach.scope and self._reach.is_the_apps:
            # What the app changes for a user stays that user's.
            fields = {name: getattr(item, name) for name in _REPLACED_FIELDS}
            if at_address.filter(meant_by_app(item.namespace)).update(**fields):
                return
            replaced = Q()
        StoreItem.objects.bulk_create(
            [item],
            update_conflicts=True,
            unique_fields=["scope", "namespace", "key"],
            update_fields=_REPLACED_FIELDS,
        )
        if replaced:  # Only older ones, or two writers at once would delete each other's.
            self._first(at_address.filter(replaced, updated_at__lt=item.updated_at)).delete()

    def _matching(self, op: SearchOp) -> QuerySet[StoreItem]:
        prefix = op.namespace_prefix
        items = self._items(prefix).filter(namespace__startswith=joined(prefix))
        return items.filter(_condition(to_own_json(op.filter))) if op.filter else items

    def _search(self, op: SearchOp) -> Any:
        first = self._to_read(self._first(self._matching(op), op.offset + op.limit), op)
        return self._found(list(first[op.offset :][: op.limit]), op, {})

    def _to_read(self, items: QuerySet[StoreItem], op: SearchOp) -> QuerySet[StoreItem]:
        return sparingly(items, op.limit) if self.searches_lazily else items

    def _found(self, rows: list[StoreItem], op: SearchOp, scores: Mapping[int, float]) -> Any:
        found = (
            SearchItem(**_item_fields(row), score=scores.get(row.pk))
            for row in one_at_a_time(self._refreshed(rows, op))
        )
        return found if self.searches_lazily else list(found)

    def _search_by_meaning(self, op: SearchOp, wanted: np.ndarray) -> Any:
        """Exact: it reads every vector under the prefix. Items that have none come last."""
        assert self._index
        embedded = Q(embedded_by=self._index.name)
        vectors = self._matching(op).filter(embedded).values_list("pk", "vectors")
        scored = (
            (float((np.frombuffer(data, np.float32).reshape(-1, len(wanted)) @ wanted).max()), pk)
            for pk, data in vectors.iterator(ROWS_PER_FETCH)
            if data
        )
        end = op.offset + op.limit
        if self._reach.may_get:
            addresses = self._matching(op).values_list("pk", "scope", "namespace", "key")
            found = {pk: address for pk, *address in addresses}
            ranked = (each for each in sorted(scored, reverse=True) if each[1] in found)
            best = list(islice((e for e in ranked if self._reach.shows(*found[e[1]])), end))
        else:
            best = heapq.nlargest(end, scored)
        scores = {pk: score for score, pk in best[op.offset :]}
        closest = self._to_read(self._items(op.namespace_prefix).filter(pk__in=scores), op)
        rows = sorted(closest, key=lambda row: (-scores[row.pk], -row.pk))
        if len(scores) < op.limit:
            others = self._to_read(self._first(self._matching(op).exclude(embedded), end), op)
            rows += others[max(op.offset - len(best), 0) :][: op.limit - len(scores)]
        return self._found(rows, op, scores)

    def _namespaces(self, op: ListNamespacesOp) -> list[tuple[str, ...]]:
        items = self._items()
        for kind, path in op.match_conditions or ():
            if len(path) > MOST_LABELS or len(joined(path).encode()) > LONGEST_ADDRESS_BYTES:
                raise StoreInputError(
                    f"A {kind} may have {MOST_LABELS} labels and {LONGEST_ADDRESS_BYTES:,} bytes."
                )
            labels = "".join(r"[^.]+\." if e == "*" else re.escape(joined([e])) for e in path)
            pattern = f"^{labels}" if kind == "prefix" else rf"(^|\.){labels}$"
            items = items.filter(namespace__regex=pattern)
        found = items.values_list("namespace", flat=True).distinct()
        cut = sorted({split(namespace)[: op.max_depth] for namespace in found.iterator()})
        if not self._reach.may_get:
            return cut[op.offset :][: op.limit]

        def has_shown_item(labels: tuple[str, ...]) -> bool:
            how = "startswith" if len(labels) == op.max_depth else "exact"
            return self._first(items.filter(**{f"namespace__{how}": joined(labels)}), 1).exists()

        return list(islice(filter(has_shown_item, cut), op.offset, op.offset + op.limit))

    def _refreshed(self, rows: list[StoreItem], op: GetOp | SearchOp) -> list[StoreItem]:
        if op.refresh_ttl and (expiring := [row.pk for row in rows if row.ttl]):
            StoreItem.objects.filter(pk__in=expiring).update(expires_at=Now() + F("ttl"))
        return rows


def _condition(wanted: Mapping[str, Any]) -> RawSQL:
    """As one text, since the ORM takes a millisecond to build each test."""
    tests = list(_tests(wanted, []))
    sql = " AND ".join(test for test, _, _ in tests)
    if len(tests) > _FEW_TESTS:
        sql = f"SELECT {sql} FROM (SELECT value #> '{{}}' OFFSET 0) AS unpacked(value)"
    values = [each for test, path, value in tests for each in (path, value) * test.count(_FOUND)]
    return RawSQL(sql, values, BooleanField())


def _tests(wanted: Mapping[str, Any], path: list[str]) -> Iterator[tuple[str, list[str], str]]:
    """As LangGraph's in-memory store reads a filter: an object matches by its named fields."""
    for name, value in wanted.items():
        if path and name.startswith("$"):
            if name not in _TESTS:
                known = ", ".join(_TESTS)
                raise StoreInputError(f"A filter has no operator {name}. It has: {known}.")
            yield _TESTS[name], path, json.dumps(value)
        elif isinstance(value, dict) and value:
            yield from _tests(value, [*path, name])
        else:
            yield _TESTS["$eq"], [*path, name], json.dumps(value)


def _unit_vectors(vectors: list[list[float]]) -> np.ndarray:
    matrix = np.asarray(vectors, np.float32)
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1), np.float32)


def _address(op: GetOp | PutOp) -> dict[str, str]:
    return {"namespace": joined(op.namespace), "key": clean_text(op.key)}


def _item_fields(row: StoreItem) -> dict[str, Any]:
    return {
        "namespace": split(row.namespace),
        "key": row.key,
        "value": row.value,
        "created_at": row.created_at,
        "updated_at": row.updated_at,
    }
