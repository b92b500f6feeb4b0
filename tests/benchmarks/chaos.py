"""Takes jobs through worker kills and freezes, Redis flushes and PostgreSQL restarts.

Run: make bench ARGS="chaos --jobs 1000 --seed 1"
"""

import argparse
import json
import random
import signal
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import httpx
import psycopg
from redis import Redis

from tests.fakes.openai import OpenAIServer, Reply
from tests.support.stack import Stack
from tests.support.waiting import wait_until

GRAPH_FILE = Path(__file__).with_name("chaos_graph.py")
STEPS = 4
LEASE_SECONDS = 4
# 40 tokens in at $2.50 a million, and 100 out at $10.
CALL_USD = Decimal("0.0011")

OUTCOMES = """
SELECT input->>'name', job.status, output->'done', running_cost_usd, total_cost_usd, unpriced_calls,
    (SELECT count(*) FROM jobs_event WHERE job_id = job.id AND kind = 'status'
        AND data->>'status' IN ('completed', 'failed', 'cancelled')),
    (SELECT count(*) FROM jobs_span WHERE job_id = job.id AND ended_at IS NULL), crashes
FROM jobs_job AS job LEFT JOIN job_trace_summaries ON job_id = job.id
"""
STORED = """
SELECT input->>'name', (saved.metadata->>'step')::int,
    extract(epoch FROM min((checkpoint->>'ts')::timestamptz))
FROM checkpoints AS saved JOIN jobs_job ON id::text = thread_id GROUP BY 1, 2
"""


@dataclass
class Report:
    faults: Counter
    accepted: int
    recovered_from_a_crash: int
    lost: int
    finished_twice: int
    committed_steps_repeated: int
    open_spans: int
    billed_usd: Decimal
    recorded_usd: Decimal
    calls_marked_unpriced: int
    # Jobs whose bill differs from their record by more than their marked calls.
    unexplained_costs: int

    @property
    def violations(self):
        counts = ("lost", "finished_twice", "committed_steps_repeated", "open_spans")
        return {name: n for name in (*counts, "unexplained_costs") if (n := getattr(self, name))}


class Chaos:
    def __init__(self, stack, model, seed):
        self.stack, self.model = stack, model
        self.random = random.Random(seed)
        self.log = stack.folder / "steps.log"
        self.faults = Counter()
        self.accepted = []
        self.workers = []

    def run(self, jobs, faults):
        """Submit the jobs in as many batches as there are faults, each followed by one."""
        self.model.responder = lambda body: Reply(input_tokens=40, output_tokens=100, delay=0.3)
        manifest = self.stack.folder / "langgraph.json"
        graphs = {name: f"{GRAPH_FILE}:{name}" for name in ("blocking", "awaiting")}
        manifest.write_text(json.dumps({"graphs": graphs}))
        self.stack.env |= self.model.env
        self.stack.env |= {"AGENTOPS_GRAPHS": manifest, "AGENTOPS_LEASE_SECONDS": LEASE_SECONDS}
        self.workers = [self.start_worker() for _ in range(2)]
        self.stack.serve("--no-worker")
        assert self.stack.api

        kinds = [self.kill, self.freeze, self.flush_redis, self.restart_postgresql]
        plan = [kinds[number % len(kinds)] for number in range(faults)]
        self.random.shuffle(plan)
        for number, fault in enumerate(plan):
            for worker in self.workers:
                worker.wait_for_output("Worker started")
            calls = len(self.model.ledger)
            with ThreadPoolExecutor(4) as pool:
                submitting = pool.map(self.submit, range(number, jobs, faults))
                calls += self.random.randint(1, 2 * (jobs // faults))
                wait_until(lambda: len(self.model.ledger) >= calls, timeout=300)  # noqa: B023
                fault()
                self.accepted += submitting
            self.faults[fault.__name__] += 1
        with suppress(AssertionError):  # What has not ended by then is reported as lost.
            wait_until(self.all_ended, timeout=120 + jobs / 2, interval=0.5)
        return self.report()

    def start_worker(self):
        return self.stack.worker("--slots", "10")

    def submit(self, number):
        name = f"job-{number}"
        graph = "blocking" if number % 3 else "awaiting"
        body = {"graph": graph, "input": {"name": name, "log": str(self.log)}}

        def is_accepted():
            with suppress(httpx.TransportError):
                answer = self.stack.api.post("/jobs", json=body, headers={"Idempotency-Key": name})
                assert answer.status_code in (202, 503), answer.text
                return answer.status_code == 202

        wait_until(is_accepted, timeout=120)
        return name

    def kill(self):
        index = self.random.randrange(len(self.workers))
        self.workers[index].kill()
        self.workers[index] = self.start_worker()

    def freeze(self):
        worker = self.random.choice(self.workers)
        worker.send_signal(signal.SIGSTOP)
        held = "SELECT id FROM jobs_job WHERE status = 'running' AND worker LIKE %s"
        wait_until(lambda: not self.stack.sql(held + " LIMIT 1", [f"%.{worker.pid}"]), timeout=60)
        worker.send_signal(signal.SIGCONT)

    def flush_redis(self):
        with Redis.from_url(self.stack.servers.valkey.url) as redis:
            redis.flushall()

    def restart_postgresql(self):
        self.stack.servers.postgres.restart(kill=self.random.random() < 0.5)

    def all_ended(self):
        with suppress(psycopg.OperationalError):
            return not self.stack.sql("SELECT id FROM jobs_job WHERE finished_at IS NULL LIMIT 1")

    def report(self):
        rows = self.stack.sql(OUTCOMES)
        names, statuses, outputs, costs, totals, unpriced, endings, spans, crashes = zip(
            *rows, strict=True
        )
        whole = {
            name
            for name, status, output in zip(names, statuses, outputs, strict=True)
            if (status, output) == ("completed", list(range(STEPS)))
        }
        calls = Counter(c.request["messages"][0]["content"].split()[0] for c in self.model.ledger)
        return Report(
            faults=self.faults,
            accepted=len(self.accepted),
            recovered_from_a_crash=sum(map(bool, crashes)),
            lost=len(set(self.accepted) - whole),
            finished_twice=sum(n > 1 for n in endings) + len(names) - len(set(names)),
            committed_steps_repeated=self.repeated_steps(),
            open_spans=sum(spans),
            billed_usd=len(self.model.ledger) * CALL_USD,
            recorded_usd=sum(filter(None, totals)).normalize(),
            calls_marked_unpriced=sum(filter(None, unpriced)),
            unexplained_costs=sum(
                cost != total or not 0 <= calls[name] * CALL_USD - cost <= marked * CALL_USD
                for name, cost, total, marked in zip(names, costs, totals, unpriced, strict=True)
            ),
        )

    def repeated_steps(self):
        """Steps that began after their own checkpoint was stored, by the graph's own log."""
        stored = {(name, step - 1): float(moment) for name, step, moment in self.stack.sql(STORED)}
        starts = defaultdict(list)
        for line in self.log.read_text().splitlines():
            moment, name, step = line.split()
            starts[name, int(step)].append(float(moment))
        return sum(
            moment > stored.get(step, moment)
            for step, moments in starts.items()
            for moment in moments
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--faults", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with OpenAIServer() as model, Stack(fsync=True) as stack:
        report = Chaos(stack, model, options.seed).run(options.jobs, options.faults)
        if report.violations:
            print(stack.logs())
    for name, value in vars(report).items():
        print(f"{name.replace('_', ' '):28}{dict(value) if name == 'faults' else value}")
    return int(bool(report.violations))


if __name__ == "__main__":
    raise SystemExit(main())
