"""Pays for a model call from its job's budget, and makes a span of it."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager
from typing import Any

from jobs.costs.bills import Bill
from jobs.costs.budget import Budget
from jobs.costs.grants import Ask, Grant
from jobs.errors import BudgetExceeded
from jobs.lib.event_loop import THREAD_NAME, is_on_loop
from jobs.lib.money import round_usd
from jobs.metering.model_call import ModelCall, Payer
from jobs.models import EventKind, Span, SpanKind
from jobs.models.budget_effects import BudgetEffects
from jobs.runtime import allowances
from jobs.runtime.allowances import POLL_SECONDS
from jobs.runtime.gathering import Company
from jobs.runtime.labels import label, offered_tools
from jobs.runtime.loop_watch import loop_watch
from jobs.runtime.spans import STOPS, Refusal, close_span, new_span, newest_messages, span_name
from jobs.storage.journal import Journal

_AFTER_LOST_TRY = (
    " An earlier try got no answer, and counts for what it may have cost. Give the call a "
    "max_tokens, so that there is room for its retries."
)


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
        company: Callable[[Span | None], Company] = lambda parent: Company(),
    ) -> None:
        self._budget, self._journal, self._in_flight = budget, journal, in_flight
        self._parent, self._run, self._company = parent, run, company
        self._given_name = span_name(run.get("name") or "")
        self.span: Span | None = None
        self._grant: Grant | None = None
        self._loop_thread: str | None = None
        # Cancelled, or left by its consumer: its span is stored with the next flush.
        self._was_stopped = False
        # These three are of the current try.
        self._ask: Ask | None = None
        self._effects: BudgetEffects = {}
        self._waits_since: float | None = None
        # The limit at which its share cut an earlier try short.
        self._cut_at = 0

    def admit(self, call: ModelCall) -> Grant | None:
        with self._asking(call) as ask:
            self._claim(anew=self._budget.takes_turns_with_children)
            while wait := self._try_to_admit(call, ask):
                futures.wait([wait[0]], wait[1])
                self._claim(anew=self._budget.must_claim_the_rest)
        return self._grant

    async def aadmit(self, call: ModelCall) -> Grant | None:
        self._loop_thread = threading.current_thread().name
        with self._asking(call) as ask:
            if (anew := self._budget.takes_turns_with_children) or not self._budget.can_spend:
                await asyncio.to_thread(self._claim, anew=anew)
            await asyncio.sleep(0)  # Lets the other tasks of a `gather` ask too.
            while wait := self._try_to_admit(call, ask):
                await asyncio.wait([asyncio.wrap_future(wait[0])], timeout=wait[1])
                if (anew := self._budget.must_claim_the_rest) or not self._budget.can_spend:
                    await asyncio.to_thread(self._claim, anew=anew)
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
            self._claim()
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
        if call.limit and bill.was_cut_at(call.limit):
            span.budget_effects = self._effects | {"cut_short": True}
        self._in_flight.pop(self, None)
        with self._journal.together():
            self._budget.charge(span, call.request, bill, self._grant)
            cost = {"running_cost_usd": float(round_usd(self._journal.job.running_cost_usd))}
            self._journal.add_span(span, (EventKind.COST, cost))

    def release(self) -> None:
        if self._grant:
            self._budget.release(self._grant)

    def check_request(self, call: ModelCall) -> None:
        """A client's own retry passes no `store`, which would fence it."""
        self._journal.confirm_lease()

    def admits_retry(self, call: ModelCall) -> bool:
        if not (self._grant and self.span):
            return True
        if not self._budget.reserve_again(self._grant):
            return False
        # If the job is lost now, the span is all that counts for these tries.
        tries, timed_out = call.traffic.unanswered + 1, call.traffic.timed_out
        self.span.held_usd = self._grant.if_lost_usd(tries, in_full=timed_out)
        self._journal.add_span(self.span)
        if is_on_loop():
            self._journal.send()
        else:
            self._journal.flush()
        return True

    def for_inner_call(self) -> "JobPayer":
        return JobPayer(self._budget, self._journal, self._in_flight, parent=self.span, run={})

    def repeats_cut_reply(self, call: ModelCall) -> bool:
        grant = self._grant
        if self._was_stopped or not (grant and grant.limit):
            return False
        if grant.is_share:
            self._budget.stop_sharing()
            self._cut_at = grant.limit
            return True
        # A limit that went by an assumed price may have been too low.
        may_repeat = grant.forecast.is_assumed and not call.is_stream
        if may_repeat and self._budget.allows_more_than(grant.limit, call.request):
            return True
        raise self._refusal(call, self._budget.explain_cut(call.request, grant)) from None

    @contextmanager
    def _asking(self, call: ModelCall) -> Iterator[Ask]:
        self._effects, self._waits_since = {}, None
        is_async = self._loop_thread is not None
        self._ask = Ask(call.request, call.is_stream, is_async, cut_at=self._cut_at)
        try:
            with self._budget.asking(self._ask):
                yield self._ask
        finally:
            self._ask = None

    def _claim(self, *, anew: bool = False) -> None:
        """Get an allowance under the job's caps. Only a call that is asking waits for one."""
        budget, journal, ask = self._budget, self._journal, self._ask
        claimant = budget, journal, self._in_flight
        if asyncio._get_running_loop() is None:
            if anew:
                budget.give_back(journal.flush)
            if not allowances.claim(*claimant):
                # This thread goes on when an async call is cancelled, which ends its ask.
                allowances.wait(*claimant, self._parent, lambda: ask and self._ask is ask)
        elif not budget.can_spend:
            # A blocking call holds the event loop. Django allows no query here, and the jobs that
            # it would wait for may need this loop to end.
            with futures.ThreadPoolExecutor(1) as thread:
                thread.submit(allowances.claim, *claimant, can_wait=False).result()

    def _try_to_admit(self, call: ModelCall, ask: Ask) -> tuple[futures.Future[None], float] | None:
        """Open the span, or else return what to wait for, and for how long at most."""
        self._journal.lease.check()
        released, others = self._budget.next_release, self._in_flight.copy()
        on_loop = asyncio._get_running_loop() is not None and not ask.is_async
        # An async node may also block while its threads make the calls, as in `batch`.
        ask.is_blocking = on_loop or (
            not is_on_loop() and loop_watch.is_blocked_by(self._journal.job)
        )
        # A blocking call would wait for ever for the calls that need the loop.
        blocked = threading.current_thread().name if on_loop else THREAD_NAME
        beside = [
            each._grant
            for each in (others if ask.is_blocking else ())
            if each._grant and each._loop_thread == blocked
        ]
        pause, ask.others_expected = 0.0, 0
        if self._waits_since is None:
            company = self._company(self._parent)
            pause = company.pause_seconds(self._budget, ask)
            ask.others_expected = company.calls_to_come(self._budget, len(others))
        try:
            self._grant = self._budget.admit(ask, beside=beside, is_early=pause > 0)
        except BudgetExceeded as refusal:
            raise self._refusal(call, str(refusal)) from None
        if self._grant:
            self._in_flight[self] = call
            self._note_effects(call, self._grant)
            self._journal.add_span(self._open_span(call))
            return None
        if not self._budget.can_spend or self._budget.must_claim_the_rest:
            return released, 0
        if pause > 0:
            return released, pause
        self._waits_since = self._waits_since or time.monotonic()
        for other in others.values():
            other.read_ahead()
        return released, POLL_SECONDS

    def _note_effects(self, call: ModelCall, grant: Grant) -> None:
        effects, thinking = self._effects, call.request.thinking_tokens
        if self._waits_since:
            effects["waited_seconds"] = round(time.monotonic() - self._waits_since, 3)
        if self._cut_at:
            effects["asked_again"] = True
        if grant.limit:
            effects["output_limit"] = grant.limit
            if grant.limit <= thinking:
                effects["thinking_reduced_from"] = thinking
                self._journal.job.thinking_reduced = True
        if grant.is_share:
            effects["shared"] = True
            if call.is_stream:
                effects["stream_held_back"] = True
        if effects and self._budget.is_lowered_by_cap:
            effects["under_cap"] = True

    def _open_span(self, call: ModelCall) -> Span:
        job, request = self._journal.job, call.request
        name = self._given_name or request.model or "model"
        span = new_span(job, SpanKind.MODEL, name, self._parent, newest_messages(call.prompt))
        span.model, span.provider = span_name(request.model), span_name(request.provider)
        span.tools = offered_tools(self._run.get("invocation_params") or {})
        span.budget_effects = self._effects or None
        label(span, job, self._run.get("tags"), self._run.get("metadata"))
        if self._grant:
            span.held_usd = self._grant.if_lost_usd()
            span.held_tokens = 0 if span.held_usd or request.is_embedding else request.prompt.likely
        self.span = span
        return span

    def _refusal(self, call: ModelCall, reason: str) -> Refusal:
        if call.follows_lost_try:
            reason += _AFTER_LOST_TRY
        self._budget.mark_cut_short()
        stop = new_span(self._journal.job, SpanKind.DECISION, "budget stop", self._parent, None)
        stop.budget_effects = {"refused": True}
        if self._budget.is_lowered_by_cap:
            stop.budget_effects["under_cap"] = True
        close_span(stop, reason)
        self._journal.add_span(stop)
        return Refusal(reason)
