from pathlib import Path

import pytest

from jobs.models import Job, Thread
from jobs.runtime.inline import run_here
from jobs.services.chats import send_turn
from jobs.services.permissions import Caller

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
