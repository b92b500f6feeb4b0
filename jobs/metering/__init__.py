"""Puts a model call through whoever pays for it, and reads its bill from the provider's reply.

A callback can neither change a request nor wait without blocking, and embeddings have none. So
the methods that make the calls are wrapped. Where no meter is set, they only pass the call on.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jobs.runtime.metering import chat_models, embeddings, http, sdks
from jobs.runtime.metering.meter import Meter, current_meter
from jobs.runtime.metering.model_call import Payer

# Before any graph is imported, which may keep a method that it finds then.
http.install()
chat_models.install()
embeddings.install()


class _OnePayer(Meter):
    def __init__(self, payer: Payer) -> None:
        super().__init__()
        self._payer = payer

    def payer_for(self, run: Mapping[str, Any]) -> Payer:
        return self._payer


@contextmanager
def paid_by(payer: Payer) -> Iterator[None]:
    """Meter the calls in this block, for work that is no job."""
    sdks.install()
    token = current_meter.set(_OnePayer(payer))
    try:
        yield
    finally:
        current_meter.reset(token)
