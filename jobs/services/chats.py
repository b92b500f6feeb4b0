"""A person tries a graph from the console, on a thread of their own."""

from collections.abc import Mapping
from typing import Any

from jobs.models import Job, Thread
from jobs.services.assistants import find_assistant
from jobs.services.permissions import Caller
from jobs.services.runs import start_run


def send_turn(
    *,
    caller: Caller,
    graph: str,
    input: Any,
    thread: Thread | None = None,
    context: Mapping[str, Any] | None = None,
) -> Job:
    """Start a run whose tokens stream. A later turn has the context of the one before it."""
    request = {
        "input": input,
        "config": thread.config if thread else {"configurable": dict(context or {})},
        "stream_mode": ["messages-tuple"],
        "stream_subgraphs": True,
        "on_completion": "keep",
    }
    assistant = find_assistant(caller, graph)
    return start_run(caller=caller, assistant=assistant, thread=thread, request=request)
