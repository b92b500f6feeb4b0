"""Times Aegra's first step, in Aegra's environment, on the server that peer_aegra.py starts."""

import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import peer_aegra

from tests.benchmarks import first_step
from tests.support.waiting import wait_until


def measure(pid, port, database, jobs):
    api = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)

    def is_up():
        with suppress(httpx.TransportError):
            return api.get("/health")

    wait_until(is_up, timeout=120)
    # Made beforehand, so that only the request that starts a run is timed.
    count = first_step.WARM_UP + first_step.SAMPLES
    threads = [api.post("/threads", json={}).json()["thread_id"] for _ in range(count)]

    def post(input):
        run = {"assistant_id": "ref", "input": input}
        api.post(f"/threads/{threads.pop()}/runs", json=run).raise_for_status()

    return {"delays": first_step.first_step_delays(post)}


with tempfile.TemporaryDirectory() as folder:
    # That script serves whatever `reference_graph.async_builder` is.
    Path(folder, "reference_graph.py").write_text(
        Path(first_step.__file__).read_text() + "\nasync_builder = graph.builder\n"
    )
    peer_aegra.BENCH, peer_aegra.measure = Path(folder), measure
    peer_aegra.main()
