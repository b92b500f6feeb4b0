"""One model call, from its admission by the budget to its closed span."""

import asyncio
import re
import threading
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Generator, Iterator
from concurrent import futures
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from django.utils import timezone

from jobs.costs.bills import Bill
from jobs.costs.grants import Grant
from jobs.costs.model_request import Request
from jobs.costs.prices import Usage
from jobs.costs.refusals import refusal_status
from jobs.errors import BudgetExceeded
from jobs.lib.money import round_usd
from jobs.models import EventKind, Span, SpanKind
from jobs.runtime.metering.http import Traffic, current_traffic
from jobs.runtime.metering.outcomes import final_bill
from jobs.runtime.metering.read_ahead import AsyncReadAhead, ReadAhead
from jobs.runtime.spans import STOPS, Refusal, close_span, newest_messages, span_name

if TYPE_CHECKING:
    from jobs.runtime.recorder import Recorder

# How often a waiting call looks at its lease, and at a cap that other workers share.
POLL_SECONDS = 0.25
_ABOUT_THE_LIMIT = re.compile(r"max_?(\w+_)?tokens|maximum (context|tokens)|num_predict", re.I)
_END = object()

current_call: ContextVar["ModelCall | None"] = ContextVar("model_call", default=None)


class _Listening:
    """A class, as it is entered for every token and `contextmanager` is slow."""

    def __init__(self, call: "ModelCall") -> None:
        self._call = call

    def __enter__(self) -> None:
        self._tokens = current_call.set(self._call), current_traffic.set(self._call.traffic)

    def __exit__(self, *error: object) -> None:
        current_call.reset(self._tokens[0])
        current_traffic.reset(self._tokens[1])


class ModelCall:
    """A subclass for each kind of client says how to send the call, and how to read its result."""

    is_known_client = True
    run_name = ""

    def __init__(self, recorder: "Recorder", request: Request, *, prompt: Any, parent: Span | None):
        self.recorder = recorder
        self.request = request
        self.outer = current_call.get()
        self.grant: Grant | None = None
        self.traffic = Traffic()
        self.is_stream = False
        self.must_repeat = False
        # Has a stream read to its end, for a call that waits for it.
        self.hurry: Callable[[], None] = lambda: None
        self._prompt, self._parent = prompt, self.outer.span if self.outer else parent
        self._budget, self._journal = recorder.budget, recorder.journal
        self._results: list[Any] = []
        self._loop_thread: int | None = None
        self._is_wrapper = False
        # Cancelled, or left by its consumer: its span is stored with the next flush.
        self._was_stopped = False
        self.span: Span | None = None

    @property
    def limit(self) -> int | None:
        """The output limit to send, in place of the call's own."""
        return self.grant.limit if self.grant else None

    def send(self) -> Any:
        raise NotImplementedError

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        """From the result, or a stream's chunks: the client's account, the reply, and its text."""
        raise NotImplementedError

    def describe(self, span: Span) -> None:
        """Add what the graph's author said about the call."""

    def has_token(self, chunk: Any) -> bool:
        return True

    def withdraw_additions(self, error: BaseException) -> bool:
        """Leave out what we added to the request and the server refused. True if there was any."""
        if self.limit and not self.request.own_limit and _ABOUT_THE_LIMIT.search(str(error)):
            # Ours is above what the model can write, so the model's own is the lower one.
            self.request = replace(self.request, model_limit=self.limit, can_be_limited=False)
            return True
        return False

    def make(self) -> Any:
        while True:
            with self.attempt(), self.listening():
                self._results.append(self.send())
            if not self.must_repeat:
                return self._results[0]

    async def amake(self) -> Any:
        while True:
            async with self.aattempt():
                with self.listening():
                    self._results.append(await self.send())
            if not self.must_repeat:
                return self._results[0]

    def stream(self) -> Iterator[Any]:
        reader = ReadAhead(self._chunks())
        self.is_stream, self.hurry = True, reader.hurry
        return reader.items()

    def astream(self) -> AsyncIterator[Any]:
        reader = AsyncReadAhead(self._achunks())
        self.is_stream, self.hurry = True, reader.hurry
        return reader.items()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        while not (self._budget.is_prepared or self._prepare()):
            self._journal.lease.lost.wait(POLL_SECONDS)
            self._journal.lease.check()
        while released := self._begin():
            futures.wait([released], POLL_SECONDS)
        try:
            with self._recording():
                # On record before it is sent: no crash can hide it, nor a fenced worker make it.
                self._journal.flush()
                yield
        finally:
            if not self._was_stopped:
                self._journal.flush()

    @asynccontextmanager
    async def aattempt(self) -> AsyncIterator[None]:
        self._loop_thread = threading.get_ident()
        while not (self._budget.is_prepared or await asyncio.to_thread(self._budget.prepare)):
            await asyncio.sleep(POLL_SECONDS)
            self._journal.lease.check()
        while released := self._begin():
            await asyncio.wait([asyncio.wrap_future(released)], timeout=POLL_SECONDS)
        try:
            with self._recording():
                await self._journal.aflush()
                yield
        finally:
            if not self._was_stopped:
                await self._journal.aflush()

    def listening(self) -> "_Listening":
        """While the client's own code runs, and not while a stream's consumer does."""
        return _Listening(self)

    def record_afterwards(self, result: Any) -> None:
        """For a reply that no wrapped method made, such as one from LangChain's cache."""
        account, _, _ = self.read([result])
        if not (self._budget.is_prepared or (account and account.free)):
            self._prepare()
        self._open_span()
        self._results.append(result)
        self._end(None)

    def _prepare(self) -> bool:
        if asyncio._get_running_loop() is None:
            return self._budget.prepare()
        # A blocking call holds the event loop. Django allows no query here, and the jobs that
        # it would wait for may need this loop to end.
        with futures.ThreadPoolExecutor(1) as thread:
            return thread.submit(self._budget.prepare, can_wait=False).result()

    def _chunks(self) -> Generator[Any, None, None]:
        while True:
            with self.attempt():
                with self.listening():
                    source = iter(self.send())
                try:
                    while True:
                        with self.listening():
                            chunk = next(source, _END)
                        if chunk is _END:
                            break
                        self._add_chunk(chunk)
                        yield chunk
                finally:
                    if hasattr(source, "close"):
                        source.close()
            if not self.must_repeat:
                return

    async def _achunks(self) -> AsyncGenerator[Any, None]:
        while True:
            async with self.aattempt():
                with self.listening():
                    source = aiter(self.send())
                try:
                    while True:
                        with self.listening():
                            chunk = await anext(source, _END)
                        if chunk is _END:
                            break
                        self._add_chunk(chunk)
                        yield chunk
                finally:
                    if hasattr(source, "aclose"):
                        await source.aclose()
            if not self.must_repeat:
                return

    def _add_chunk(self, chunk: Any) -> None:
        self._results.append(chunk)
        if (span := self.span) and span.first_token_seconds is None and self.has_token(chunk):
            span.first_token_seconds = max((timezone.now() - span.started_at).total_seconds(), 0)

    def _begin(self) -> futures.Future[None] | None:
        """Open the span, or else return what to wait for."""
        self._journal.lease.check()
        released, others = self._budget.next_release, list(self.recorder.calls_in_flight)
        if self.outer:
            self.outer._give_way_to(self)
        # A blocking call on the event loop would wait for ever for the calls that need that loop.
        blocked = threading.get_ident() if self._loop_thread is None else -1
        beside = [call.grant for call in others if call.grant and call._loop_thread == blocked]
        try:
            self.grant = self._budget.admit(self.request, beside=beside)
        except BudgetExceeded as refusal:
            raise self._stop(str(refusal)) from None
        if self.grant is None:
            for call in others:
                call.hurry()
            return released
        self.traffic, self._results, self.must_repeat = Traffic(), [], False
        self.recorder.calls_in_flight.add(self)
        self._open_span()
        return None

    def _give_way_to(self, inner: "ModelCall") -> None:
        """A model that wraps another leaves the money, and the bill, to the one inside."""
        is_same_kind = inner.request.is_embedding == self.request.is_embedding
        self._is_wrapper |= is_same_kind and not self._results
        if self.grant:
            self._budget.release(self.grant)

    def _open_span(self) -> None:
        request = self.request
        name = request.model or "model"
        prompt = newest_messages(self._prompt)
        self.span = span = self.recorder.new_span(SpanKind.MODEL, name, self._parent, prompt)
        span.model, span.provider = span_name(request.model), span_name(request.provider)
        self.describe(span)
        span.name = self.run_name or span.name
        if self.grant:
            span.held_usd = self.grant.if_lost_usd()
            span.held_tokens = 0 if span.held_usd or request.is_embedding else request.prompt.likely
        self.recorder.open_span(span.pk, span)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._was_stopped = isinstance(error, STOPS)
            self._end(error)
            if not self.must_repeat:
                raise
        else:
            self._end(None)

    def _end(self, error: BaseException | None) -> None:
        """Charge the call and close its span. Raises `Refusal` if our limit cut its reply short."""
        span, grant, limit = self.span, self.grant, self.limit
        assert span is not None
        account, reply, text = self.read(self._results)
        bill = final_bill(
            traffic=self.traffic,
            account=account,
            text=text,
            error=error,
            prompt=grant.forecast.likely if grant else Usage(self.request.prompt.likely),
            limit=limit or self.request.own_limit,
            is_known_client=self.is_known_client,
        )
        is_cut = limit is not None and bill.was_cut_at(limit)
        close_span(span, reply, error or "")
        span.model = span_name(bill.model) or span.model
        span.name = self.run_name or span.model or span.name
        span.service_tier = span_name(bill.tier)
        if self._is_wrapper and not self.traffic.accepted:
            span.kind, bill = SpanKind.FUNCTION, Bill(free=True)
        self.recorder.calls_in_flight.discard(self)
        with self._journal.together():
            self._budget.charge(span, self.request, bill, grant)
            cost = {"running_cost_usd": float(round_usd(self.recorder.job.running_cost_usd))}
            self.recorder.store_closed(span.pk, (EventKind.COST, cost))

        if error and bill.free and refusal_status(error) in (400, 422):
            self.must_repeat = self.withdraw_additions(error)
        elif is_cut and grant and limit and not self._was_stopped:
            # A limit that went by an assumed price may have been too low.
            may_repeat = grant.forecast.is_assumed and not self.is_stream
            self.must_repeat = may_repeat and self._budget.allows_more_than(limit, self.request)
            if not self.must_repeat:
                raise self._stop(self._budget.explain_cut(self.request, grant)) from None

    def _stop(self, reason: str) -> Refusal:
        self._budget.mark_cut_short()
        stop = self.recorder.new_span(SpanKind.DECISION, "budget stop", self._parent, None)
        close_span(stop, reason)
        self._journal.add_span(stop)
        return Refusal(reason)
