"""AgentOps as real processes beside loopback fakes, either new or restored from a recording."""

import base64
import json
import tempfile
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

from redis import Redis

from agentops_site.embedded import EmbeddedServers
from tests.fakes.loopback import LoopbackServer
from tests.fakes.openai import OpenAIServer, Reply, schema_name
from tests.releases.clock import move_database, move_text
from tests.support.stack import FINAL, ROOT, Stack
from tests.support.waiting import wait_until

HERE = Path(__file__).parent
ADMIN, PASSWORD = "ada", "only-for-this-backup"
CODE = {
    "shop/basket.py": "def mean_price(items):\n    return sum(items) / len(items)\n",
    "shop/postage.py": "def postage(parcel):\n    return parcel.grams * 0.01\n",
    "README.md": "A shop with a basket and postage.\n",
}
# A restored recording is made this old, and less than a day more, whenever the tests run.
AGE = timedelta(days=1)
ISSUE = {
    "repository": "shop",
    "title": "An empty basket crashes the page",
    "body": (
        "Traceback (most recent call last):\n"
        '  File "/srv/shop/basket.py", line 2, in mean_price\n'
        "    return sum(items) / len(items)\n"
        "ZeroDivisionError: division by zero\n"
    ),
}


def recorded_releases():
    return sorted(backup.parent for backup in HERE.glob("*/backup.dump"))


def read_json(path, change=str):
    return json.loads(change(path.read_text()))


class Installation:
    def __init__(self, stack, model, receiver):
        self.stack, self.model, self.receiver = stack, model, receiver
        self.step_log = stack.folder / "steps.log"
        self.step_log.touch()
        self.code = stack.folder / "code"
        for name, text in CODE.items():
            (self.code / name).parent.mkdir(parents=True, exist_ok=True)
            (self.code / name).write_text(text)
        stack.env |= {
            **model.env,
            "AGENTOPS_GRAPHS": HERE / "graphs/langgraph.json",
            "AGENTOPS_RELEASE": "upgraded",
            "RELEASE_STEP_LOG": self.step_log,
            # Or the daily tasks would prune a backup once it is old enough.
            "AGENTOPS_KEEP_CONTENTS_DAYS": "0",
            "AGENTOPS_KEEP_JOBS_DAYS": "0",
        }
        self.tokens = {}
        self.server = self.worker = None
        self.days_moved = 0
        self.adjective = "A new"
        model.responder = self.answer

    def answer(self, request):
        """What the model says. It costs $0.0035, and a little more in a longer conversation."""
        messages = request["messages"]
        said = messages[-1]["content"]
        tokens = {"input_tokens": 1000 + 40 * (len(messages) - 1), "output_tokens": 100}
        if schema_name(request) == "Verdict":
            mark = {"score": 4 if "Larks" in said else 5, "reason": "It reads well."}
            criteria = request["response_format"]["json_schema"]["schema"]["properties"]
            return Reply(json=dict.fromkeys(criteria, mark), **tokens)
        if said.startswith("Refund "):
            return Reply(tool_calls=[("refund", {"order": said.split()[1]})], **tokens)
        return Reply(f"{self.adjective} draft.", **tokens)

    def start_worker(self, env=None):
        self.worker = self.stack.worker("--slots", "4", env=env)
        self.worker.wait_for_output("Worker started")

    def start_server(self, env=None):
        self.server = self.stack.serve("--no-worker", env=env)
        self.stack.token = self.tokens["member"]
        self.clients = {role: self.stack.client(token) for role, token in self.tokens.items()}

    def post(self, path, body=None, *, role="member", headers=None):
        response = self.clients[role].post(path, json=body, headers=headers)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def submit(self, **state):
        return self.post("/jobs", {"graph": "report", "input": state})["id"]

    def wait(self, job_id, status, *, role="member"):
        def job():
            return self.clients[role].get(f"/jobs/{job_id}").raise_for_status().json()

        wait_until(lambda: job()["status"] in (status, *FINAL), timeout=60, message=job)
        found = job()
        assert found["status"] == status, found
        return found

    def say(self, role, thread_id, text, assistant="support", **options):
        """Start a turn through LangGraph's protocol, and return its run's id."""
        body = {"assistant_id": assistant, "input": {"messages": [["user", text]]}, **options}
        return self.post(f"/threads/{thread_id}/runs", body, role=role)["run_id"]

    def join(self, role, thread_id, run_id):
        """Wait for the run, and return the texts of the thread's messages."""
        path = f"/threads/{thread_id}/runs/{run_id}/join"
        state = self.clients[role].get(path).raise_for_status().json()
        return [message["content"] for message in state["messages"]]

    def moved(self, text):
        """A recorded text, with its dates moved as those in the database were."""
        return move_text(text, self.days_moved)

    def read(self, role, path, search=None):
        """A reply's status and body, without the server's address, which differs each time.

        `search` is the JSON text to post, for a route that reads by POST.
        """
        if path.endswith("/events"):
            return {"status": 200, "body": self.events(path.removesuffix("/events"))}
        client = self.clients[role]
        response = client.post(path, json=json.loads(search)) if search else client.get(path)
        body = json.loads(response.text.replace(self.stack.url, ""))
        return {"status": response.status_code, "body": body}

    def events(self, job_path):
        """Up to the job's present status, as the stream of an unfinished job stays open."""
        status = self.stack.api.get(job_path).raise_for_status().json()["status"]
        events, event = [], {}
        with self.stack.api.stream("GET", f"{job_path}/events") as stream:
            for line in stream.raise_for_status().iter_lines():
                assert not line.startswith(":"), f"The stream went idle after {events}."
                if line:
                    name, _, value = line.partition(": ")
                    event[name] = json.loads(value) if name == "data" else value
                    continue
                events.append(event)
                if event["event"] == "status" and event["data"]["status"] == status:
                    break
                event = {}
        return events

    @cached_property
    def console(self):
        client = self.stack.client()
        client.get("/admin/login/")
        _send_form(client, "/admin/login/", {"username": ADMIN, "password": PASSWORD})
        return client

    def send_form(self, path, **fields):
        _send_form(self.console, path, fields)

    def steps(self, job_id):
        lines = map(str.split, self.step_log.read_text().splitlines())
        return [step for job, step in lines if job == job_id]

    def value(self, query, *parameters):
        [[value]] = self.stack.sql(query, parameters or None)
        return value

    def wait_for_webhook(self, matches, timeout=30):
        return wait_until(
            lambda: next((each for each in self.receiver.accepted if matches(each.json)), None),
            timeout=timeout,
            message=lambda: f"Got {[each.json['type'] for each in self.receiver.requests]}.",
        )

    def dump_queues(self):
        """Key by key, since Redis's own dump format depends on its version."""
        keys = {}
        with Redis.from_url(self.stack.servers.valkey.url) as redis:
            for key in sorted(redis.keys("rq:*")):
                kind = redis.type(key).decode()
                if kind == "hash":
                    content = {name.decode(): _text(v) for name, v in redis.hgetall(key).items()}
                elif kind == "list":
                    content = [_text(each) for each in redis.lrange(key, 0, -1)]
                else:
                    content = [_text(each) for each in sorted(redis.smembers(key))]
                keys[key.decode()] = {kind: content}
        return keys

    def load_queues(self, keys):
        with Redis.from_url(self.stack.servers.valkey.url) as redis:
            for key, stored in keys.items():
                [(kind, content)] = stored.items()
                if kind == "hash":
                    redis.hset(key, mapping={name: _bytes(v) for name, v in content.items()})
                else:
                    (redis.rpush if kind == "list" else redis.sadd)(key, *map(_bytes, content))


def _send_form(client, path, fields):
    response = client.post(path, data=fields | {"csrfmiddlewaretoken": client.cookies["csrftoken"]})
    assert response.status_code == 302, response.text


def _text(raw):
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(raw).decode()}


def _bytes(stored):
    return stored.encode() if isinstance(stored, str) else base64.b64decode(stored["base64"])


@contextmanager
def empty_installation(checkout=ROOT):
    """Its database has no tables yet, as `restore` requires."""
    with ExitStack() as cleanup:
        home = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="agentops-release-"))
        servers = EmbeddedServers(home=Path(home), fsync=False)
        for stop in (servers.postgres.stop, servers.valkey.stop, servers.detach):
            cleanup.callback(stop)
        model = cleanup.enter_context(OpenAIServer())
        receiver = cleanup.enter_context(LoopbackServer())
        stack = cleanup.enter_context(Stack(servers=servers, checkout=checkout))
        yield Installation(stack, model, receiver)


@contextmanager
def upgraded(release, checkout=ROOT):
    """A recording, restored and migrated, with a worker and a server running on it.

    What passes with time is noted on the way, so that tests may share this in any order.
    """
    with empty_installation(checkout) as site:
        site.release, site.facts = release, read_json(release / "facts.json")
        site.jobs, site.tokens = site.facts["jobs"], site.facts["tokens"]
        site.stack.run("restore", release / "backup.dump")
        if recorded_at := site.facts.get("recorded_at"):
            site.days_moved = (datetime.now(UTC) - AGE - datetime.fromisoformat(recorded_at)).days
            move_database(site.stack.servers.postgres.url, site.days_moved)
        site.stack.run("migrate", "--skip-checks")
        _bring_here_and_now(site)

        site.load_queues(read_json(release / "queues.json"))
        site.start_worker()
        site.start_server()
        site.replies = {
            request: site.read(*site.moved(request).split(maxsplit=2))
            for request in read_json(release / "replies.json")
        }
        yield site


def _bring_here_and_now(site):
    sql = site.stack.sql
    sql("UPDATE outbox_webhook SET url = %s", [site.receiver.url])
    sql("UPDATE repositories_repository SET source = %s", [str(site.code)])
    # The quality figure reads the last seven days alone.
    sql("UPDATE daily_eval_results SET date = %s", [datetime.now(UTC).date()])
    # Or a monthly cap would have begun anew on the first days of a month.
    sql("UPDATE costs_dailytotal SET day = %s", [datetime.now(UTC).date()])
    # Makes each daily task due, however new the recording is.
    sql("UPDATE scheduler_dailyrun SET due_at = '2000-01-01', attempts = 0")
