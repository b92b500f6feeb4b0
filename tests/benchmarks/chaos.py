"""Takes jobs through kills, freezes and outages, beside jobs that are huge, slow or broken.

Run: make bench ARGS="chaos --jobs 1000 --seed 1"
"""

import argparse
import json
import math
import random
import re
import signal
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import psycopg
from langgraph_sdk.client import SyncLangGraphClient
from redis import Redis

from jobs.lib.json_input import MOST_VALUES
from tests.benchmarks.chaos_chat import Chat, text_of
from tests.benchmarks.chaos_report import judge
from tests.benchmarks.chaos_visitor import CAP, HOLDING_RULE, Visitor, insist
from tests.fakes.loopback import LoopbackServer
from tests.fakes.openai import OpenAIServer, Reply
from tests.support.database_proxy import DatabaseProxy
from tests.support.full_redis import full
from tests.support.stack import Stack
from tests.support.waiting import wait_until

TESTS = Path(__file__).parents[1]
GRAPHS = {
    "benchmarks/chaos_graph.py": ("blocking", "awaiting", "errand"),
    "support/graphs/plain.py": ("echo", "steps", "async_steps", "loop_blocking_steps"),
    "support/graphs/rude.py": ("hoards",),
}
# One job in so many begins a conversation through `POST /jobs`. As many go through the SDK.
CONVERSATION_EVERY, TURNS = 20, 3
STATEMENT_TIMEOUT_MS = 3000
# Until its next heartbeat, a worker that was frozen does not know what it has lost.
WAKING_SECONDS = 1
# Nearly as many as a body may hold, at four values each.
ROWS = [{"id": n, "name": f"row {n}", "paid": True} for n in range(MOST_VALUES // 4 - 100)]
STUCK = (
    "SELECT now(), id, graph, worker, lease_expires_at FROM jobs_job WHERE status = 'running'",
    "SELECT name, seen_at, backend_pid FROM jobs_worker",
    "SELECT pid, xact_start, state, wait_event, left(query, 200) FROM pg_stat_activity",
)
WEBHOOK = """
INSERT INTO outbox_webhook (name, url, secret, events, is_active)
VALUES ('chaos', %s, 'whsec_' || repeat('A', 44), '{job.finished}', true)
"""


@dataclass
class Rude:
    graph: str
    input: dict
    # The statuses or error codes that it may end with.
    endings: tuple = ("completed",)
    copies: int = 1
    timeout_seconds: int | None = None


RUDE = {
    "late": Rude("async_steps", {"seconds": 600}, ("timeout",), copies=12, timeout_seconds=1),
    "blocker": Rude("loop_blocking_steps", {"seconds": 4, "steps": 1}),
    "sleeper": Rude("steps", {"seconds": 8}, ("timeout",), copies=12, timeout_seconds=1),
    "huge": Rude("echo", {"rows": ROWS}),
    "hoard": Rude("hoards", {}, ("completed", "storage_error")),
}


def reply_to(body):
    name, step = body["messages"][0]["content"].split()
    if body.get("stream"):
        # It waits after its first word, so that faults come in the middle of replies.
        return Reply(text_of(name, step), input_tokens=40, output_tokens=100, stall=0.3)
    return Reply(input_tokens=40, output_tokens=100, delay=0.3)


class Chaos:
    def __init__(self, stack, model, seed, *, lease_seconds=12, outage_seconds=20):
        self.stack, self.model = stack, model
        self.random = random.Random(seed)
        self.lease_seconds, self.outage_seconds = lease_seconds, outage_seconds
        self.log = stack.folder / "steps.log"
        self.faults = Counter()
        # By name: which turn a polite job is, and how a rude one may end.
        self.polite, self.rude = {}, {}
        self.chats, self.visitors, self.workers = [], [], []
        self.failures_with_a_full_redis = 0
        # By worker: from when until when it was dead or frozen.
        self.harm = defaultdict(list)
        self.recoveries = defaultdict(list)
        self.rightly_taken = Counter()
        self.database_back_at = -math.inf

    def run(self, jobs, faults, rude=tuple(RUDE)):
        """Submit the jobs in as many batches as there are faults, each followed by one."""
        kinds = [self.kill, self.freeze, self.flush_redis, self.restart_postgresql]
        kinds += [self.refuse_connections, self.fill_redis, self.stall_connections, self.kill]
        plan = [kinds[number % len(kinds)] for number in range(faults)]
        self.random.shuffle(plan)
        with DatabaseProxy(self.stack.servers.postgres) as self.proxy, LoopbackServer() as receiver:
            self.stack.sql(WEBHOOK, [receiver.url])
            self.start()
            for number, fault in enumerate(plan):
                self.batch(range(number, jobs, faults), rude[number % len(rude)], fault)
            for visitor in self.visitors:
                visitor.gate.touch()
            with suppress(AssertionError):  # What has not ended by then is reported as lost.
                wait_until(self.all_ended, timeout=120 + jobs / 2, interval=0.5)
            return judge(self)

    def start(self):
        self.model.responder = reply_to
        manifest = self.stack.folder / "langgraph.json"
        graphs = {name: f"{TESTS / file}:{name}" for file in GRAPHS for name in GRAPHS[file]}
        auth = {"path": f"{TESTS / 'benchmarks/chaos_graph.py'}:auth"}
        manifest.write_text(json.dumps({"graphs": graphs, "auth": auth}))
        self.stack.env |= self.model.env | {
            "AGENTOPS_GRAPHS": manifest,
            "AGENTOPS_LEASE_SECONDS": self.lease_seconds,
            "DATABASE_URL": self.proxy.url,
        }
        self.workers = [self.start_worker() for _ in range(2)]
        self.server = self.stack.serve("--no-worker")
        self.server.wait_for_output("Scheduler started")
        self.reviewer = self.stack.client(self.stack.add_user(is_admin=True)[1])
        self.reviewer.post("/reviews/rules", json=HOLDING_RULE).raise_for_status()
        self.stack.sql(CAP)
        self.sdk = SyncLangGraphClient(self.stack.client(self.stack.token))

    def start_worker(self):
        url = f"{self.proxy.url}?options=-cstatement_timeout%3D{STATEMENT_TIMEOUT_MS}"
        env = {"CHAOS_WORKER": uuid4().hex[:8], "DATABASE_URL": url}
        return self.stack.worker("--slots", "10", env=env)

    def batch(self, numbers, rude_kind, fault):
        for worker in self.workers:
            worker.wait_for_output("Worker started")
        calls = len(self.model.ledger) + self.random.randint(1, 2 * len(numbers))
        for number in numbers[::CONVERSATION_EVERY]:
            graph = "blocking" if len(self.chats) % 2 else "awaiting"
            self.chats.append(Chat(self.sdk, f"chat-{number}", graph, self.log))
        self.visitors.append(Visitor(self, len(self.visitors)))
        with ThreadPoolExecutor(5) as pool:
            submitting = [pool.submit(self.submit_rude, rude_kind, numbers[0])]
            submitting += [pool.submit(self.submit_polite, number) for number in numbers]
            wait_until(lambda: len(self.model.ledger) >= calls, timeout=300)
            fault()
        for submitted in submitting:
            submitted.result()
        self.faults[fault.__name__] += 1
        for visitor in self.in_their_tools() if fault in (self.kill, self.freeze) else ():
            visitor.gate.touch()

    def submit_polite(self, number):
        is_talk = number % CONVERSATION_EVERY == 0
        body = {"graph": "blocking" if number % 3 else "awaiting"}
        body |= {"thread_id": str(uuid4()), "multitask_strategy": "enqueue"} if is_talk else {}
        for turn in range(TURNS if is_talk else 1):
            name = f"talk-{number}-{turn}" if is_talk else f"job-{number}"
            self.post(name, body | {"input": {"name": name, "log": str(self.log), "turns": [turn]}})
            self.polite[name] = turn

    def submit_rude(self, kind, number):
        rude = RUDE[kind]
        body = {"graph": rude.graph, "input": rude.input, "timeout_seconds": rude.timeout_seconds}
        for copy in range(rude.copies):
            name = f"{kind}-{number}-{copy}"
            self.post(name, body)
            self.rude[name] = rude.endings

    def post(self, name, body):
        reply = insist(
            self.stack.api, "POST", "/jobs", json=body, headers={"Idempotency-Key": name}
        )
        assert reply.status_code == 202, reply.text[:1000]
        return reply.json()["id"]

    def in_their_tools(self):
        return [v for v in self.visitors if v.tool_log.read_text() and not v.gate.exists()]

    def kill(self):
        """A worker that is in the middle of an approved tool."""
        victim = wait_until(self.in_their_tools, timeout=300)[0].tool_log.read_text().split()[-1]
        index = [worker.env["CHAOS_WORKER"] for worker in self.workers].index(victim)
        worker, began = self.workers[index], time.time()
        worker.kill()
        self.workers[index] = self.start_worker()
        self.wait_for_recovery(worker, "kill", began)
        self.harm[worker.env["CHAOS_WORKER"]].append((began, math.inf))
        self.rightly_taken[worker.pid] = math.inf

    def freeze(self):
        worker, began = self.random.choice(self.workers), time.time()
        taken_before = self.jobs_taken()[worker.pid]
        worker.send_signal(signal.SIGSTOP)
        self.wait_for_recovery(worker, "freeze", began)
        self.rightly_taken[worker.pid] += self.jobs_taken()[worker.pid] - taken_before
        worker.send_signal(signal.SIGCONT)
        self.harm[worker.env["CHAOS_WORKER"]].append((began, time.time() + WAKING_SECONDS))

    def wait_for_recovery(self, worker, fault, began):
        held = "SELECT id FROM jobs_job WHERE status = 'running' AND worker LIKE %s LIMIT 1"

        def holds_none():
            return not self.stack.sql(held, [f"%.{worker.pid}"])

        if not holds_none():
            wait_until(holds_none, timeout=120, interval=0.2, message=self.what_is_stuck)
            # After an outage, every worker gets a lease's time to show itself.
            if began - self.database_back_at < self.lease_seconds:
                fault += " soon after an outage"
            self.recoveries[fault].append(round(time.time() - began, 1))

    def what_is_stuck(self):
        return "\n".join(str(row) for query in STUCK for row in self.stack.sql(query))

    def jobs_taken(self):
        """How many jobs the scheduler has taken from each worker, by its process id."""
        return Counter(map(int, re.findall(r"lost its worker \S+\.(\d+),", self.server.output)))

    def false_alarms(self):
        return sum((self.jobs_taken() - self.rightly_taken).values())

    def flush_redis(self):
        with Redis.from_url(self.stack.servers.valkey.url) as redis:
            redis.flushall()

    def fill_redis(self):
        """Until a job that is sent meanwhile has run."""
        name = f"probe-{len(self.rude)}"
        with Redis.from_url(self.stack.servers.valkey.url) as redis, full(redis):
            job_id = self.post(name, {"graph": "echo", "input": {}})
            self.rude[name] = ("completed",)
            try:
                self.stack.wait_for_job(job_id, timeout=180)
                assert self.stack.api.get("/health").json()["queue"] == "full"
            except AssertionError:
                self.failures_with_a_full_redis += 1

    def restart_postgresql(self):
        self.stack.servers.postgres.restart(kill=self.random.random() < 0.5)
        self.database_back_at = time.time()

    def refuse_connections(self):
        self.outage(self.proxy.refusing())

    def stall_connections(self):
        self.outage(self.proxy.stalled())

    def outage(self, cut):
        with cut:
            time.sleep(self.outage_seconds)
        self.database_back_at = time.time()

    def all_ended(self):
        if any(each.thread.is_alive() for each in (*self.chats, *self.visitors)):
            return False
        with suppress(psycopg.OperationalError):
            return not self.stack.sql("SELECT id FROM jobs_job WHERE finished_at IS NULL LIMIT 1")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--faults", type=int, default=24)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with OpenAIServer() as model, Stack(fsync=True) as stack:
        report = Chaos(stack, model, options.seed).run(options.jobs, options.faults)
        if report.violations:
            print(stack.logs())
    for name, value in vars(report).items():
        print(f"{name.replace('_', ' '):36}{dict(value) if isinstance(value, dict) else value}")
    return int(bool(report.violations))


if __name__ == "__main__":
    raise SystemExit(main())
