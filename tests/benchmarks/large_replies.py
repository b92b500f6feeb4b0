"""The memory that one request adds to the API process, when what it reads is large.

Run: make bench ARGS=large_replies, or ARGS="large_replies --only state"
"""

import argparse
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import psutil

from tests.benchmarks.growing_graph import noise
from tests.support.stack import ROOT, Stack

PICTURE_BYTES, TURNS, ROWS, STEPS = 5_000_000, 50, 40, 300
# As many as one thread's state takes.
PICTURES = 8
GRAPH = """
import time
from langgraph.graph import END, START, MessagesState, StateGraph

class State(MessagesState):
    left: int
    pause: float

def reply(state):
    time.sleep(state.get("pause", 0))
    return {"messages": [("ai", "I see.")], "left": state.get("left", 1) - 1}

builder = StateGraph(State).add_node(reply).add_edge(START, "reply")
graph = builder.add_conditional_edges("reply", lambda state: "reply" if state["left"] > 0 else END)
"""
SIGN_IN = """
from django.contrib.auth.models import User
from django.test import Client
client = Client()
client.force_login(User.objects.get(username="tester"))
print(client.cookies["sessionid"].value)
"""


def picture():
    data = noise(PICTURE_BYTES).replace("-", "+").replace("_", "/")
    image = {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{data}"}}
    return [{"type": "text", "text": "What is this?"}, image]


def run_of(content, **state):
    messages = [{"role": "user", "content": content}]
    return {"assistant_id": "chat", "input": {"messages": messages, **state}}


def send(api, path, body):
    return api.post(path, json=body).raise_for_status()


def take_turn(api, thread, content, options=None, **state):
    reply = send(api, f"/threads/{thread}/runs/wait", run_of(content, **state) | (options or {}))
    assert "__error__" not in reply.json(), reply.text
    return reply.headers["Content-Location"].rpartition("/")[2]


def fill_one_state(api):
    """Returns the requests to measure, by name. The first brings the last picture."""
    thread = send(api, "/threads", {}).json()["thread_id"]
    jobs = [take_turn(api, thread, picture()) for _ in range(PICTURES - 1)]
    path = f"/threads/{thread}"
    return {
        "full: an edit, a picture": ("POST", f"{path}/state", edit_of(picture())),
        "full: an edit": ("POST", f"{path}/state", edit_of("Look")),
        "full: the edited thread": ("GET", path),
        "full: a turn": ("POST", f"{path}/runs/wait", run_of("And then?")),
        "full: a streamed turn": ("POST", f"{path}/runs/stream", run_of("And then?")),
        "full: state": ("GET", f"{path}/state"),
        "full: thread": ("GET", path),
        "full: history": ("POST", f"{path}/history", {"limit": 5}),
        "full: a job": ("GET", f"/jobs/{jobs[-1]}"),
        "full: copy": ("POST", f"{path}/copy", {}),
        "full: thread search": ("POST", "/threads/search", {}),
        "full: search by values": ("POST", "/threads/count", {"values": {"messages": [{}]}}),
        "full: the thread's page": ("GET", f"/admin/jobs/thread/{thread}/change/"),
        "full: a job's page": ("GET", f"/admin/jobs/job/{jobs[-1]}/change/"),
    }


def edit_of(content):
    return {"values": run_of(content)["input"], "as_node": "reply"}


def fill_lists(api):
    """Returns the requests to measure, by name."""
    post, turn = partial(send, api), partial(take_turn, api)
    chat, album, long = (post("/threads", {}).json()["thread_id"] for _ in range(3))
    jobs = [turn(chat, "And then?" if number else picture()) for number in range(TURNS)]
    for job in jobs:
        post(f"/jobs/{job}/review", {})
    for number in range(ROWS):
        post(f"/threads/{chat}/copy", {})
        item = {"namespace": ["pictures"], "key": str(number), "value": {"content": picture()}}
        api.put("/store/items", json=item).raise_for_status()
        # Each turn brings a picture of its own, in place of the one before.
        message = {"role": "user", "id": "only", "content": picture()}
        turn(album, "", messages=[message])
    traced = turn(long, noise(40_000), {"config": {"recursion_limit": 2 * STEPS}}, left=STEPS)
    streamed = turn(chat, "Again", {"stream_mode": ["values"]}, left=5, pause=1)
    return {
        "a chat's history": ("POST", f"/threads/{chat}/history", {"limit": 1000}),
        "history, a picture a turn": ("POST", f"/threads/{album}/history", {"limit": 1000}),
        "a chat's jobs": ("GET", f"/jobs?thread_id={chat}"),
        "jobs, a picture each": ("GET", f"/jobs?thread_id={album}"),
        "runs, a picture each": ("GET", f"/threads/{album}/runs?limit=100"),
        "thread search": ("POST", "/threads/search", {"limit": 100}),
        "thread search by values": ("POST", "/threads/count", {"values": {"messages": [{}]}}),
        "state": ("GET", f"/threads/{chat}/state"),
        "copy": ("POST", f"/threads/{chat}/copy", {}),
        "store search": ("POST", "/store/items/search", {"namespace_prefix": [], "limit": 100}),
        "a trace": ("GET", f"/jobs/{traced}/trace"),
        "a job's events": ("GET", f"/jobs/{traced}/events"),
        "a stream's replay": ("GET", f"/threads/{chat}/runs/{streamed}/stream"),
        "reviews": ("GET", "/reviews"),
        "the chat's page": ("GET", f"/admin/jobs/thread/{chat}/change/"),
        "a page, a picture a turn": ("GET", f"/admin/jobs/thread/{album}/change/"),
        "a job's page": ("GET", f"/admin/jobs/job/{jobs[0]}/change/"),
        "a review's page": ("GET", "/admin/review/reviewitem/1/change/"),
        "the list of threads": ("GET", "/admin/jobs/thread/"),
        "the list of jobs": ("GET", "/admin/jobs/job/"),
        "the list of reviews": ("GET", "/admin/review/reviewitem/"),
        "the export of jobs": ("GET", "/admin/jobs/job/export/"),
        "the dashboard": ("GET", "/admin/"),
    }


@contextmanager
def sampled(process):
    """Gives a list of the process's resident megabytes, which grows until the block ends."""
    samples, ended = [process.memory_info().rss >> 20], threading.Event()

    def sample():
        while not ended.wait(0.003):
            samples.append(process.memory_info().rss >> 20)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield samples
    finally:
        ended.set()
        sampler.join()


def measure(api, process, name, method, path, body=None):
    headers = {"Last-Event-ID": "-1"} if path.endswith("/stream") else {}
    started = time.perf_counter()
    with sampled(process) as samples:
        with api.stream(method, path, json=body, headers=headers) as reply:
            size = sum(map(len, reply.raise_for_status().iter_raw()))
        seconds = time.perf_counter() - started
        time.sleep(2.2)
    added, kept = max(samples) - samples[0], samples[-1] - samples[0]
    print(f"{name:<28}{size / 1e6:>9.1f}{added:>9}{kept:>8}{seconds:>9.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, default=ROOT, help="of another release")
    cases = {"lists": fill_lists, "state": fill_one_state}
    parser.add_argument("--only", choices=cases)
    options = parser.parse_args()
    with Stack(checkout=options.checkout) as stack:
        (stack.folder / "chat.py").write_text(GRAPH)
        manifest = stack.folder / "langgraph.json"
        manifest.write_text('{"graphs": {"chat": "./chat.py:graph"}}')
        stack.env["AGENTOPS_GRAPHS"] = manifest
        server = stack.serve()
        api = stack.client(stack.create_token(role="admin"))
        api.timeout = 300
        api.cookies["sessionid"] = stack.run("shell", "-c", SIGN_IN).stdout.split()[-1]
        process = psutil.Process(server.pid)
        for case in [options.only] if options.only else cases:
            requests = cases[case](api)
            time.sleep(3)  # Memory that is still being returned would hide a peak.
            print(f"The API begins with {process.memory_info().rss >> 20} MB.")
            print(f"{'In MB':<28}{'reply':>9}{'added':>9}{'kept':>8}{'seconds':>9}")
            for name, request in requests.items():
                measure(api, process, name, *request)
        print(f"The API ends with {process.memory_info().rss >> 20} MB.")
