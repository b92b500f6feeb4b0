from pathlib import Path

import pytest

from jobs.models import Job, Span, Thread
from jobs.runtime.inline import run_here
from jobs.services.chats import send_turn
from jobs.services.permissions import Caller
from tests.fakes.openai import Reply

CHAT_MANIFEST = str(Path(__file__).parent / "graphs" / "chat.json")


@pytest.fixture
def say(run, settings, member, openai_server):
    """`say("support", "Hi")` runs a turn on a new thread; `say(job, "More")`, on that job's."""
    settings.AGENTOPS_GRAPHS = CHAT_MANIFEST

    def run_turn(to, text, *, user=member):
        thread = Thread.objects.get(pk=to.thread_id) if isinstance(to, Job) else None
        input = {"messages": [{"role": "user", "content": text}]} if isinstance(text, str) else text
        graph = thread.graph if thread else to
        return run_here(send_turn(caller=Caller(user), graph=graph, thread=thread, input=input).pk)

    return run_turn


@pytest.fixture
def run_newest():
    """Runs the job that a page has just started."""
    return lambda: run_here(Job.objects.latest("created_at").pk)


class Refunds:
    """A model that asks to refund $1, and then $900. As providers do, it wants every result."""

    AMOUNTS = (1, 900)

    def __init__(self):
        self.fails_after = None

    def __call__(self, body):
        messages = body["messages"]
        for index, message in enumerate(messages):
            calls = {call["id"] for call in message.get("tool_calls", ())}
            if calls != {each.get("tool_call_id") for each in messages[index + 1 :][: len(calls)]}:
                return Reply(status=400)
        results = sum(message["role"] == "tool" for message in messages)
        if results == self.fails_after:
            return Reply(status=400)
        if results >= len(self.AMOUNTS) or "Never mind" in messages[-1]["content"]:
            return "Done."
        return Reply(tool_calls=[("refund", {"order": "A7", "amount": self.AMOUNTS[results]})])

    def paid(self):
        """Runs every job that is due, and returns the amounts that the tool has paid."""
        while job := Job.objects.filter(status="queued").exclude(lane="").first():
            run_here(job.pk)
        ran = Span.objects.filter(kind="tool", status="ok").order_by("started_at")
        return [span.input["amount"] for span in ran]


@pytest.fixture
def refunds(say, openai_server):
    openai_server.responder = Refunds()
    return openai_server.responder
