"""A graph that notes when its first step begins, and the loop that times it on an idle runner."""

import tempfile
import time
from pathlib import Path
from typing import TypedDict

from langgraph.graph import START, StateGraph

WARM_UP, SAMPLES = 5, 100
# So that the last job is over, and the runner idle again.
PAUSE_SECONDS = 0.15


class State(TypedDict):
    file: str


async def note_time(state: State):
    Path(state["file"]).write_text(str(time.time()))
    return {}


graph = StateGraph(State).add_node(note_time).add_edge(START, "note_time").compile()


def first_step_delays(post):
    """Seconds from each `post(input)` until the first step of the job that it starts."""
    delays = []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(WARM_UP + SAMPLES):
            file = Path(folder, str(number))
            file.touch()
            sent = time.time()
            post({"file": str(file)})
            while not file.read_text():
                assert time.time() < sent + 60
                time.sleep(PAUSE_SECONDS)
            delays.append(float(file.read_text()) - sent)
            time.sleep(PAUSE_SECONDS)
    return delays[WARM_UP:]
