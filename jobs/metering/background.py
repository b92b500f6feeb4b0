"""A response that OpenAI writes in the background. Its bill comes with a later request."""

import asyncio
import re
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from typing import TYPE_CHECKING, Any

from jobs.metering.http import Traffic
from jobs.metering.model_call import ModelCall
from jobs.metering.ownership import meter_here

if TYPE_CHECKING:
    from jobs.metering.meter import Meter

POLL_SECONDS = 1
_POLL_ROUTE = re.compile(r"/responses/([^/]+)(/cancel)?")


class BackgroundCall:
    """Keeps a call in flight, with its money, until a poll shows that it has ended."""

    def __init__(self, call: ModelCall, client: Any, response_id: str, meter: "Meter") -> None:
        self._call, self._client, self._id, self._meter = call, client, response_id, meter
        self._loop = asyncio._get_running_loop()
        self._context = copy_context()
        self._polling = threading.Lock()
        meter.background_calls[response_id] = self
        call.read_ahead = self._start_polling

    @staticmethod
    def polled_at(route: str) -> "BackgroundCall | None":
        found, meter = _POLL_ROUTE.fullmatch(route), meter_here()
        return meter.background_calls.get(found[1]) if found and meter else None

    def hear(self, poll: Traffic) -> None:
        """The charge is stored with the step's next write."""
        if poll.bill().finish_reasons and self._close():
            self._call.traffic = poll if poll.bill().usage else Traffic.lost()
            self._call.end_late()

    def give_up(self) -> None:
        if self._close():
            self._call.traffic = Traffic.lost()
            self._call.end_late()

    def _close(self) -> bool:
        return self._meter.background_calls.pop(self._id, None) is not None

    def _start_polling(self) -> None:
        """Another call waits for the money, and the graph may poll only after that call."""
        if self._polling.acquire(blocking=False):
            threading.Thread(target=self._context.run, args=[self._poll], daemon=True).start()

    def _poll(self) -> None:
        with suppress(Exception):
            while self._id in self._meter.background_calls:
                reply = self._client.responses.retrieve(self._id)
                if asyncio.iscoroutine(reply) and self._loop:
                    asyncio.run_coroutine_threadsafe(reply, self._loop).result()
                time.sleep(POLL_SECONDS)
        self.give_up()
