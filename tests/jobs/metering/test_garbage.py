import asyncio
import gc
import weakref

import pytest
from langchain_core.language_models import FakeListChatModel

from jobs.metering import paid_by
from jobs.metering.model_call import Payer


class Watcher(Payer):
    def charge(self, call, *_):
        self.call = weakref.ref(call)


async def awaited_stream(model):
    return [chunk async for chunk in model.astream("Hi")]


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.invoke("Hi"),
        lambda model: list(model.stream("Hi")),
        lambda model: asyncio.run(awaited_stream(model)),
    ],
    ids=["invoke", "stream", "astream"],
)
def test_an_ended_call_and_its_chunks_are_freed_with_no_collection(ask, request):
    gc.disable()
    request.addfinalizer(gc.enable)

    with paid_by(payer := Watcher()):
        ask(FakeListChatModel(responses=["Hello"]))

    assert payer.call() is None
