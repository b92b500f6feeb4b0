"""A stack that serves the reference graph, with its books kept, and the means to load it."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
import psycopg

from tests.support.stack import ROOT, Stack
from tests.support.waiting import wait_until

BENCH = ROOT.parent / "shared" / "bench"
INPUT = {"title": "t", "body": "b" * 2000}
CLIENTS = 8


@dataclass
class Workload:
    stack: Stack
    database: psycopg.Connection
    serve: psutil.Process
    worker: psutil.Process

    def one(self, query, *parameters):
        return self.database.execute(query, parameters or None).fetchone()[0]

    def submit(self, count, graph="blocking", input=INPUT):
        def post(_):
            self.stack.api.post("/jobs", json={"graph": graph, "input": input}).raise_for_status()

        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(post, range(count)))

    def wait_until_idle(self, timeout=1200):
        busy = "SELECT EXISTS (SELECT FROM jobs_job WHERE status IN ('queued', 'running'))"
        wait_until(lambda: not self.one(busy), timeout=timeout, interval=0.1)
        assert not self.one("SELECT EXISTS (SELECT FROM jobs_job WHERE status = 'failed')")

    def cpu_seconds(self):
        """Of the API, the worker and the scheduler. As for the peer, not of the two servers."""
        (scheduler,) = self.serve.children()
        processes = {"api": self.serve, "worker": self.worker, "scheduler": scheduler}
        return {name: sum(each.cpu_times()[:2]) for name, each in processes.items()}

    def measure(self, jobs, graph="blocking"):
        size = "SELECT pg_database_size(current_database())"
        bytes_before, cpu_before, started = self.one(size), self.cpu_seconds(), time.monotonic()
        self.submit(jobs, graph)
        self.wait_until_idle()
        seconds = time.monotonic() - started
        cpu = {
            name: (now - cpu_before[name]) / jobs * 1000 for name, now in self.cpu_seconds().items()
        }
        return {
            "jobs_per_s": round(jobs / seconds, 1),
            "cpu_ms_per_job": round(sum(cpu.values()), 1),
            **{f"{name}_ms": round(each, 1) for name, each in cpu.items()},
            "worker_rss_mb": self.worker.memory_info().rss >> 20,
            "db_kb_per_job": round((self.one(size) - bytes_before) / jobs / 1000, 1),
        }


@contextmanager
def workload(*, slots=50, env=None):
    reference = BENCH / "reference_graph.py"
    if not reference.is_file():
        raise SystemExit(f"This benchmark needs {reference}.")
    graphs = {
        "blocking": f"{reference}:builder",
        "awaiting": f"{reference}:async_builder",
        "first_step": f"{ROOT}/tests/benchmarks/first_step.py:graph",
        "counter": f"{ROOT}/tests/benchmarks/counter_graph.py:graph",
    }
    with Stack(env=env, fsync=True) as stack:
        manifest = stack.folder / "langgraph.json"
        manifest.write_text(json.dumps({"graphs": graphs}))
        stack.env["AGENTOPS_GRAPHS"] = manifest
        worker = stack.worker("--slots", slots, env={"PGAPPNAME": "measured"})
        serve = stack.serve("--no-worker")
        serve.wait_for_output("Scheduler started")
        worker.wait_for_output("Worker started")
        assert stack.api
        with psycopg.connect(stack.servers.postgres.url, autocommit=True) as database:
            yield Workload(stack, database, psutil.Process(serve.pid), psutil.Process(worker.pid))
