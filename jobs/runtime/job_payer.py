"""Pays for a model call from its job's budget, and makes a span of it."""

import asyncio
import threading
from collections.abc import Mapping
from concurrent import futures
from typing import Any

from jobs.costs.bills import Bill
from jobs.costs.budget import Budget
from jobs.costs.grants import Grant
from jobs.errors import BudgetExceeded
from jobs.lib.money import round_usd
from jobs.models import EventKind, Span, SpanKind
from jobs.runtime.labels import label, offered_tools
from jobs.runtime.metering.model_call import ModelCall, Payer
from jobs.runtime.spans import STOPS, Refusal, close_span, new_span, newest_messages, span_name
from jobs.storage.journal import Journal

# How often a waiting call looks at its lease, and at a cap that other workers share.
POLL_SECONDS = 0.25


class JobPayer(Payer):
    """Each call has its own. Those of one job share its budget, its journal and `in_flight`."""

    def __init__(
        self,
        budget: Budget,
        journal: Journal,
        in_flight: dict["JobPayer", ModelCall],
        *,
        parent: Span | None,
        run: Mapping[str, Any],
    ) -> None:
        self._budget, self._journal, self._in_flight = budget, journal, in_flight
        self._parent, self._run = parent, run
        self._given_name = span_name(run.get("name") or "")
        self.span: Span | None = None
        self._grant: Grant | None = None
        self._loop_thread: int | None = None
        # Cancelled, or left by its consumer: its span is stored with the next flush.
        self._was_stopped = False

    def admit(self, call: ModelCall) -> Grant | None:
        while not (self._budget.is_prepared or self._prepare()):
            self._journal.lease.lost.wait(POLL_SECONDS)
            self._journal.lease.check()
        while released := self._try_to_admit(call):
            futures.wait([released], POLL_SECONDS)
        return self._grant

    async def aadmit(self, call: ModelCall) -> Grant | None:
        self._loop_thread = threading.get_ident()
        while not (self._budget.is_prepared or await asyncio.to_thread(self._budget.prepare)):
            await asyncio.sleep(POLL_SECONDS)
            self._journal.lease.check()
        while released := self._try_to_admit(call):
            await asyncio.wait([asyncio.wrap_future(released)], timeout=POLL_SECONDS)
        return self._grant

    def store(self) -> None:
        if not self._was_stopped:
            self._journal.flush()

    async def astore(self) -> None:
        if not self._was_stopped:
            await self._journal.aflush()

    def charge(self, call: ModelCall, bill: Bill, reply: Any, error: BaseException | None) -> None:
        self._was_stopped = isinstance(error, STOPS)
        if not (self._budget.is_prepared or bill.free):
            self._prepare()
        span = self.span or self._open_span(call)
        close_span(span, reply, error or "")
        span.model = span_name(bill.model) or span.model
        span.name = self._given_name or span.model or span.name
        span.service_tier = span_name(bill.tier)
        if call.first_token_at:
            waited = call.first_token_at - span.started_at
            span.first_token_seconds = max(waited.total_seconds(), 0)
        if call.is_wrapper:
            span.kind = SpanKind.FUNCTION
        self._in_flight.pop(self, None)
        with self._journal.together():
            self._budget.charge(span, call.request, bill, self._grant)
            cost = {"running_cost_usd": float(round_usd(self._journal.job.running_cost_usd))}
            self._journal.add_span(span, (EventKind.COST, cost))

    def release(self) -> None:
        if self._grant:
            self._budget.release(self._grant)

    def for_inner_call(self) -> "JobPayer":
        return JobPayer(self._budget, self._journal, self._in_flight, parent=self.span, run={})

    def repeats_cut_reply(self, call: ModelCall) -> bool:
        grant = self._grant
        if self._was_stopped or not (grant and grant.limit):
            return False
        # A limit that went by an assumed price may have been too low.
        may_repeat = grant.forecast.is_assumed and not call.is_stream
        if may_repeat and self._budget.allows_more_than(grant.limit, call.request):
            return True
        raise self._refusal(self._budget.explain_cut(call.request, grant)) from None

    def _prepare(self) -> bool:
        if asyncio._get_running_loop() is None:
            return self._budget.prepare()
        # A blocking call holds the event loop. Django allows no query here, and the jobs that
        # it would wait for may need this loop to end.
        with futures.ThreadPoolExecutor(1) as thread:
            return thread.submit(self._budget.prepare, can_wait=False).result()

    def _try_to_admit(self, call: ModelCall) -> futures.Future[None] | None:
        """Open the span, or else return what to wait for."""
        self._journal.lease.check()
        released, others = self._budget.next_release, self._in_flight.copy()
        # A blocking call on the event loop would wait for ever for the calls that need that loop.
        blocked = threading.get_ident() if self._loop_thread is None else -1
        beside = [each._grant for each in others if each._grant and each._loop_thread == blocked]
        try:
            self._grant = self._budget.admit(call.request, beside=beside)
        except BudgetExceeded as refusal:
            raise self._refusal(str(refusal)) from None
        if self._grant is None:
            for other in others.values():
                other.read_ahead()
            return released
        self._in_flight[self] = call
        self._journal.add_span(self._open_span(call))
        return None

    def _open_span(self, call: ModelCall) -> Span:
        job, request = self._journal.job, call.request
        name = self._given_name or request.model or "model"
        span = new_span(job, SpanKind.MODEL, name, self._parent, newest_messages(call.prompt))
        span.model, span.provider = span_name(request.model), span_name(request.provider)
        span.tools = offered_tools(self._run.get("invocation_params") or {})
        label(span, job, self._run.get("tags"), self._run.get("metadata"))
        if self._grant:
            span.held_usd = self._grant.if_lost_usd()
            span.held_tokens = 0 if span.held_usd or request.is_embedding else request.prompt.likely
        self.span = span
        return span

    def _refusal(self, reason: str) -> Refusal:
        self._budget.mark_cut_short()
        stop = new_span(self._journal.job, SpanKind.DECISION, "budget stop", self._parent, None)
        close_span(stop, reason)
        self._journal.add_span(stop)
        return Refusal(reason)
