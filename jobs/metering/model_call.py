"""One model call, from its admission by whoever pays for it to its bill."""

import asyncio
import re
import weakref
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Generator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from jobs.costs.bills import Bill
from jobs.costs.grants import Grant
from jobs.costs.model_request import Request
from jobs.costs.prices import Usage
from jobs.costs.refusals import refusal_status
from jobs.errors import BudgetExceeded
from jobs.metering.http import Traffic, current_traffic
from jobs.metering.outcomes import final_bill
from jobs.metering.read_ahead import AsyncReadAhead, ReadAhead

_ABOUT_THE_LIMIT = re.compile(r"max_?(\w+_)?tokens|maximum (context|tokens)|num_predict", re.I)
_END = object()

current_call: ContextVar["ModelCall | None"] = ContextVar("model_call", default=None)


class Payer(ABC):
    """Pays for a model call. Each try is admitted, stored, sent, charged, and stored again."""

    def admit(self, call: "ModelCall") -> Grant | None:
        """Wait for the money, or raise to refuse the call. A grant may lower its output limit."""
        return None

    async def aadmit(self, call: "ModelCall") -> Grant | None:
        return await asyncio.to_thread(self.admit, call)

    @abstractmethod
    def charge(
        self, call: "ModelCall", bill: Bill, reply: Any, error: BaseException | None
    ) -> None:
        """Count an ended try. A reply from LangChain's cache comes here with no `admit`."""

    def check_request(self, call: "ModelCall") -> None:
        """Raise to keep an admitted call's HTTP request from leaving."""
        return

    def admits_retry(self, call: "ModelCall") -> bool:
        """Whether the client may repeat an unanswered try. If not, the call is admitted anew."""
        return True

    def store(self) -> None:
        """Make what was admitted or charged so far survive a crash."""
        return

    async def astore(self) -> None:
        await asyncio.to_thread(self.store)

    def release(self) -> None:
        """Hold nothing for the call: it is making another, which is admitted by itself."""
        return

    def for_inner_call(self) -> "Payer":
        """The payer of a call that this one makes, and that no callback is told of."""
        return self

    def repeats_cut_reply(self, call: "ModelCall") -> bool:
        """The grant's limit cut the reply short. Say whether to ask again, or raise."""
        return False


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

    def __init__(self, payer: Payer, request: Request, *, prompt: Any) -> None:
        self.payer = payer
        self.request = request
        self.prompt = prompt
        self.outer = current_call.get()
        self.grant: Grant | None = None
        self.traffic = Traffic()
        self.first_token_at: datetime | None = None
        self.is_stream = False
        self.must_repeat = False
        # Has a stream read to its end, for a call that waits for its money.
        self.read_ahead: Callable[[], None] = lambda: None
        self._results: list[Any] = []
        # How many of its client's retries are ours to make, once one did not fit as it was.
        self._retries_left: int | None = None
        self._has_inner_call = False

    @property
    def is_wrapper(self) -> bool:
        """A model that wraps another leaves the money, and the bill, to the one inside."""
        return self._has_inner_call and not self.traffic.accepted

    @property
    def limit(self) -> int | None:
        """The output limit to send, in place of the call's own."""
        return self.grant.limit if self.grant else None

    @property
    def is_held_back(self) -> bool:
        """It may be asked again, so nobody sees a word of its reply before the end."""
        return self.grant is not None and self.grant.is_share

    @property
    def follows_lost_try(self) -> bool:
        return self._retries_left is not None

    def send(self) -> Any:
        raise NotImplementedError

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        """From the result, or a stream's chunks: the client's account, the reply, and its text."""
        raise NotImplementedError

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
        self.is_stream, self.read_ahead = True, reader.start
        return reader.items()

    def astream(self) -> AsyncIterator[Any]:
        reader = AsyncReadAhead(self._achunks())
        self.is_stream, self.read_ahead = True, reader.start
        return reader.items()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        self._take_over_from_outer()
        self._begin(self.payer.admit(self))
        try:
            with self._charging():
                # On record before it is sent: no crash can hide it, nor a fenced worker make it.
                self.payer.store()
                yield
        finally:
            self.payer.store()

    @asynccontextmanager
    async def aattempt(self) -> AsyncIterator[None]:
        self._take_over_from_outer()
        self._begin(await self.payer.aadmit(self))
        try:
            with self._charging():
                await self.payer.astore()
                yield
        finally:
            await self.payer.astore()

    def listening(self) -> "_Listening":
        """While the client's own code runs, and not while a stream's consumer does."""
        return _Listening(self)

    def record_afterwards(self, result: Any) -> None:
        """For a reply that no wrapped method made, such as one from LangChain's cache."""
        self._results.append(result)
        self._end(None)

    def end_late(self) -> None:
        """For a call whose reply came after it had returned, and so cannot be asked for again."""
        self.is_stream = True
        with suppress(BudgetExceeded):  # The payer has noted that the reply was cut short.
            self._end(None)

    def _chunks(self) -> Generator[Any, None, None]:
        while True:
            with self.attempt():
                with self.listening():
                    source = iter(self.send())
                is_live = not self.is_held_back
                try:
                    while True:
                        with self.listening():
                            chunk = next(source, _END)
                        if chunk is _END:
                            break
                        self._add_chunk(chunk)
                        if is_live:
                            yield chunk
                finally:
                    if hasattr(source, "close"):
                        source.close()
            if not self.must_repeat:
                yield from self._results if self.is_held_back else ()
                return

    async def _achunks(self) -> AsyncGenerator[Any, None]:
        while True:
            async with self.aattempt():
                with self.listening():
                    source = aiter(self.send())
                is_live = not self.is_held_back
                try:
                    while True:
                        with self.listening():
                            chunk = await anext(source, _END)
                        if chunk is _END:
                            break
                        self._add_chunk(chunk)
                        if is_live:
                            yield chunk
                finally:
                    if hasattr(source, "aclose"):
                        await source.aclose()
            if not self.must_repeat:
                for chunk in self._results if self.is_held_back else ():
                    yield chunk
                return

    def _add_chunk(self, chunk: Any) -> None:
        self._results.append(chunk)
        if self.first_token_at is None and self.has_token(chunk):
            self.first_token_at = datetime.now(UTC)

    def _take_over_from_outer(self) -> None:
        if outer := self.outer:
            is_same_kind = outer.request.is_embedding == self.request.is_embedding
            outer._has_inner_call |= is_same_kind and not outer._results
            outer.payer.release()

    def _begin(self, grant: Grant | None) -> None:
        # Weakly, or every chunk of the reply would stay until a full garbage collection.
        may_send = partial(ModelCall._may_send, weakref.proxy(self))
        self.grant, self.traffic, self._results = grant, Traffic(may_send=may_send), []
        self.first_token_at, self.must_repeat = None, False

    def _may_send(self, is_retry: bool) -> bool:
        self.payer.check_request(self)
        return not is_retry or (not self.follows_lost_try and self.payer.admits_retry(self))

    @contextmanager
    def _charging(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._end(error)
            if not self.must_repeat:
                raise
        else:
            self._end(None)

    def _end(self, error: BaseException | None) -> None:
        """Charge the call, and decide whether it is sent again."""
        account, reply, text = self.read(self._results)
        bill = final_bill(
            traffic=self.traffic,
            account=account,
            text=text,
            error=error,
            prompt=self.grant.forecast.likely if self.grant else Usage(self.request.prompt.likely),
            limit=self.limit or self.request.own_limit,
            is_known_client=self.is_known_client,
        )
        is_cut = self.limit is not None and bill.was_cut_at(self.limit)
        if self.is_wrapper:
            bill = Bill(bill.model, free=True, tier=bill.tier)
        if self.traffic.timed_out:
            bill = replace(bill, timed_out=True)
        self.payer.charge(self, bill, reply, error)
        if error and bill.free and refusal_status(error) in (400, 422):
            self.must_repeat = self.withdraw_additions(error)
        elif isinstance(error, Exception) and self.traffic.withheld and not self._results:
            left = self.traffic.withheld if self._retries_left is None else self._retries_left
            self.must_repeat, self._retries_left = left > 0, left - 1
        elif is_cut:
            self.must_repeat = self.payer.repeats_cut_reply(self)
