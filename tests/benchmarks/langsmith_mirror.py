"""What the LangSmith mirror adds to a job's processor time, and what delivering a trace takes.

Run: make bench ARGS=langsmith_mirror
"""

import os
import statistics
import tempfile
import time

import django

from tests.fakes.langsmith import LangSmithServer
from tests.support.environment import isolate
from tests.support.graphs import MANIFEST

ROUNDS, JOBS, STEPS = 15, 5, 5


def milliseconds_a_job():
    from jobs.runtime.inline import run_here
    from jobs.services.permissions import SYSTEM
    from jobs.services.submission import submit_job

    started = time.process_time()
    for _ in range(JOBS):
        run_here(submit_job(graph="steps", input={"steps": STEPS}, caller=SYSTEM, deliver=False).pk)
    return (time.process_time() - started) * 1000 / JOBS


def main(server):
    from django.conf import settings
    from django.core.management import call_command

    from jobs.signals import run_started
    from observability.langsmith import receivers
    from tests.support.delivery import deliver_due

    call_command("migrate", verbosity=0)
    milliseconds_a_job()
    deliver_due()
    times = {"without the app": [], "tracing off": [], "tracing on": []}
    for _ in range(ROUNDS):
        for mode, found in times.items():
            settings.LANGSMITH_TRACING = mode == "tracing on"
            receivers.connect()
            if mode == "without the app":
                run_started.disconnect(receivers.run_started)
            found.append(milliseconds_a_job())
    bare = statistics.median(times["without the app"])
    print(f"Processor time for a job of {STEPS} steps, median of {ROUNDS} rounds")
    for mode, found in times.items():
        median = statistics.median(found)
        print(f"  {mode:18}{median:6.1f} ms  x{median / bare:.2f}")

    requests, started = len(server.requests), time.thread_time()
    deliver_due()
    each = (time.thread_time() - started) * 1000 / (ROUNDS * JOBS)
    assert len(server.runs) == (ROUNDS + 1) * JOBS * (STEPS + 1)
    print(f"  {'delivering it':18}{each:6.1f} ms  x{each / bare:.2f}")
    print(f"{ROUNDS * JOBS} traces took {len(server.requests) - requests} requests.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="agentops-bench-") as home, LangSmithServer() as fake:
        isolate(home)
        os.environ.update(fake.env, AGENTOPS_GRAPHS=str(MANIFEST))
        django.setup()
        from django.db import connection

        from agentops_site.embedded import configured_servers
        from jobs.lib.plain_connections import close_checkpoint_pool

        try:
            main(fake)
        finally:
            close_checkpoint_pool()
            connection.close_pool()
            configured_servers().detach()
