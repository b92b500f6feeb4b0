"""A LangSmith that keeps what it is sent, pages its answers and refuses what is malformed."""

import json
import re
from collections import deque
from datetime import UTC, datetime, timedelta
from email import message_from_bytes
from uuid import uuid4

from tests.fakes.loopback import LoopbackServer, Response

API_KEY = "lsv2_pt_0123456789abcdef0123456789abcdef_0123456789"
ID = "([0-9a-f-]{36})"
_JOB_FILTER = re.compile(r'and\(eq\(metadata_key, "(\w+)"\), eq\(metadata_value, "([^"]*)"\)\)')


class Refusal(Exception):
    def __init__(self, status, detail):
        self.status, self.detail = status, detail


def now():
    return datetime.now(UTC)


def spec_path(path):
    """The hosted service also answers its first routes without their prefix."""
    return path if path.startswith("/api/") else f"/api/v1{path}"


def multipart_runs(request):
    """{"post": [run], "patch": [run]}, each joined from its parts."""
    head = f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode()
    found = {"post": {}, "patch": {}}
    for part in message_from_bytes(head + request.body).get_payload():
        event, run_id, *field = part.get_param("name", header="content-disposition").split(".")
        value = json.loads(part.get_payload(decode=True))
        found[event].setdefault(run_id, {}).update({field[0]: value} if field else value)
    return {event: list(runs.values()) for event, runs in found.items()}


class LangSmithServer(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.workspace_id, self.queue_id = str(uuid4()), str(uuid4())
        self.projects, self.runs, self.feedback, self.datasets, self.examples = {}, {}, {}, {}, {}
        self.queue_items = []
        # (request, response) of all that `handle` answered.
        self.exchanges = []
        # Runs that it has accepted, but does not show yet.
        self.unseen = set()
        self.is_old = False
        self.lets_ended_runs_change = True
        self.largest_page = 1000
        # Statuses to answer with after doing the work, as when an answer is lost on its way.
        self.lose_answers = deque()
        self.routes = [
            ("GET", "/api/v1/info", lambda request: {"version": "0.16.20"}),
            ("POST", "/api/v1/runs/multipart", self._ingest),
            ("POST", "/api/v2/runs/query", self._query),
            ("POST", "/api/v1/runs/query", self._old_query),
            ("POST", "/api/v1/feedback", self._create_feedback),
            ("PATCH", f"/api/v1/feedback/{ID}", self._update_feedback),
            ("POST", f"/api/v1/platform/annotation-queues/{ID}/items", self._add_to_queue),
            ("GET", f"/api/v1/annotation-queues/{ID}", self._read_queue),
            ("GET", "/api/v1/sessions", self._list_projects),
            ("POST", "/api/v1/sessions", self._create_project),
            ("GET", f"/api/v1/sessions/{ID}", lambda request, id: _get(self.projects, id)),
            ("GET", "/api/v1/datasets", lambda request: _page(request, self.datasets)),
            ("POST", "/api/v1/datasets", lambda request: self.add_dataset(request.json["name"])),
            ("GET", "/api/v1/examples", lambda request: _page(request, self.examples)),
            ("POST", "/api/v1/examples/bulk", self._create_examples),
        ]

    @property
    def env(self):
        return {
            "LANGSMITH_TRACING": "true",
            "LANGSMITH_ENDPOINT": self.url,
            "LANGSMITH_API_KEY": API_KEY,
        }

    @property
    def wire(self):
        """Every byte that it was sent, but for the key that the requests were made with."""
        headers = (
            f"{name}: {value}"
            for request in self.requests
            for name, value in request.headers.items()
            if name.lower() != "x-api-key"
        )
        bodies = (f"{r.path} {r.query} {r.body.decode()}" for r in self.requests)
        return "\n".join([*headers, *bodies])

    def trace(self, job_id):
        """The runs with that job id in their metadata, in the order of the tree."""
        runs = [run for run in self.runs.values() if _metadata(run).get("job_id") == str(job_id)]
        return sorted(runs, key=lambda run: run["dotted_order"])

    def add_project(self, name, **fields):
        project = {"id": str(uuid4()), "name": name, "tenant_id": self.workspace_id} | fields
        return self.projects.setdefault(project["id"], project)

    def project(self, name):
        found = (project for project in self.projects.values() if project["name"] == name)
        return next(found, None) or self.add_project(name)

    def add_dataset(self, name, examples=()):
        if any(dataset["name"] == name for dataset in self.datasets.values()):
            raise Refusal(409, "Dataset with this name already exists.")
        dataset = {"id": str(uuid4()), "name": name, "tenant_id": self.workspace_id}
        dataset |= {"session_count": 0, "modified_at": now().isoformat()}
        self.datasets[dataset["id"]] = dataset
        for example in examples:
            self._add_example({"dataset_id": dataset["id"], **example})
        return dataset

    def add_run(self, project, *, parent=None, start=None, metadata=None, **fields):
        """A finished run from somebody else."""
        run_id, start = str(uuid4()), start or now()
        order = f"{start:%Y%m%dT%H%M%S%fZ}{run_id}"
        self.runs[run_id] = {
            "id": run_id,
            "name": "run",
            "run_type": "chain",
            "session_id": project["id"],
            "trace_id": parent["trace_id"] if parent else run_id,
            "parent_run_id": parent and parent["id"],
            "dotted_order": f"{parent['dotted_order']}.{order}" if parent else order,
            "start_time": start.isoformat(),
            "end_time": (start + timedelta(seconds=1)).isoformat(),
            "extra": {"metadata": metadata or {}},
        } | fields
        return self.runs[run_id]

    def handle(self, request):
        with self.lock:
            try:
                response = self._route(request)
            except Refusal as refusal:
                return Response(refusal.status, json={"detail": refusal.detail})
            self.exchanges.append((request, response))
            if self.lose_answers and request.method != "GET":
                return self.error(self.lose_answers.popleft())
            return response

    def _route(self, request):
        if request.headers.get("x-api-key") != API_KEY:
            raise Refusal(401, "Invalid token")
        if request.headers.get("X-Tenant-Id", self.workspace_id) != self.workspace_id:
            raise Refusal(403, "Forbidden")
        for method, pattern, handler in self.routes:
            if method == request.method and (
                match := re.fullmatch(pattern, spec_path(request.path))
            ):
                answer = handler(request, *match.groups())
                return answer if isinstance(answer, Response) else Response(json=answer)
        raise Refusal(404, "Not Found")

    # Runs

    def _ingest(self, request):
        runs = multipart_runs(request)
        for run in runs["post"]:
            self._check(run)
        if any(run["id"] in self.runs for run in runs["post"]):
            raise Refusal(409, "Payload already received.")
        if runs["patch"] and not self.lets_ended_runs_change:
            raise Refusal(409, "Run update payload already received.")
        for run in runs["post"]:
            project_id = run.get("session_id") or self.project(run["session_name"])["id"]
            self.runs[run["id"]] = run | {"session_id": project_id}
        for run in runs["patch"]:
            _get(self.runs, run["id"]).update({k: v for k, v in run.items() if v is not None})
        return Response(202, json={})

    def _check(self, run):
        steps = [step.split("Z") for step in run["dotted_order"].split(".")]
        times, ids = [time for time, _ in steps], [id for _, id in steps]
        start = datetime.fromisoformat(run["start_time"])
        problems = {
            "dotted_order does not match the ids": (ids[0], ids[-1], [None, *ids][-2])
            != (run["trace_id"], run["id"], run.get("parent_run_id")),
            "dotted_order does not match start_time": times[-1] != f"{start:%Y%m%dT%H%M%S%f}",
            "a run starts before its parent": times != sorted(times),
            "start_time must be within 24 hours": abs(now() - start) > timedelta(hours=24),
        }
        for problem in filter(problems.get, problems):
            raise Refusal(422, problem)
        if run.get("session_id"):
            _get(self.projects, run["session_id"])
        if run.get("reference_example_id"):
            _get(self.examples, run["reference_example_id"])

    def _query(self, request):
        if self.is_old:
            raise Refusal(404, "Not Found")
        body = request.json
        since = body.get("min_start_time") or (now() - timedelta(days=1)).isoformat()
        runs, cursor = self._matching(
            body, body["project_ids"], since, body.get("max_start_time"), body.get("page_size", 100)
        )
        items = [
            _only(self._as_new(run), [name.lower() for name in body.get("selects", ["ID"])])
            for run in runs
        ]
        return {"items": items} | ({"next_cursor": cursor} if cursor else {})

    def _old_query(self, request):
        body = request.json
        if body.get("limit", 100) > 100:
            raise Refusal(422, "limit must be at most 100")
        until = None
        if before := re.fullmatch(r'lt\(start_time, "(.*)"\)', body.get("filter", "")):
            until, body = before[1], body | {"filter": ""}
        runs, cursor = self._matching(
            body, body["session"], body["start_time"], until, body.get("limit", 100)
        )
        always = "id name run_type trace_id dotted_order status session_id app_path"
        items = [_only(self._as_old(run), body["select"] + always.split()) for run in runs]
        return {"runs": items, "cursors": {"next": cursor, "prev": None}}

    def _matching(self, body, project_ids, since, until, size):
        wanted = _JOB_FILTER.fullmatch(body.get("filter") or "")
        if body.get("filter") and not wanted:
            raise Refusal(400, "Unable to parse filter.")
        if not re.fullmatch(r"after:\d+", body.get("cursor") or "after:0"):
            raise Refusal(400, "Invalid cursor.")
        first = datetime.fromisoformat(since)
        last = datetime.fromisoformat(until) if until else now()
        runs = [
            run
            for run in self.runs.values()
            if run["session_id"] in project_ids
            and run["id"] not in self.unseen
            and first <= datetime.fromisoformat(run["start_time"]) <= last
            and (not wanted or _metadata(run).get(wanted[1]) == wanted[2])
            and not (body.get("is_root") and run.get("parent_run_id"))
        ]
        runs.sort(key=lambda run: (run["start_time"], run["id"]), reverse=True)
        start = int((body.get("cursor") or "after:0").removeprefix("after:"))
        end = start + min(size, self.largest_page)
        return runs[start:end], f"after:{end}" if end < len(runs) else None

    def _as_old(self, run):
        """A parent shows the sum of all below it."""
        usages = [
            _metadata(each).get("usage_metadata") or {}
            for each in self.runs.values()
            if each["dotted_order"].startswith(run["dotted_order"])
        ]
        costs = [usage["total_cost"] for usage in usages if "total_cost" in usage]
        status = "error" if run.get("error") else "success" if run.get("end_time") else "pending"
        return run | {
            "status": status,
            "app_path": f"/o/{self.workspace_id}/projects/p/{run['session_id']}/r/{run['id']}",
            "parent_run_ids": [step[-36:] for step in run["dotted_order"].split(".")[:-1]],
            "prompt_tokens": sum(usage.get("input_tokens", 0) for usage in usages),
            "completion_tokens": sum(usage.get("output_tokens", 0) for usage in usages),
            "total_tokens": sum(usage.get("total_tokens", 0) for usage in usages),
            "total_cost": f"{sum(costs):.12f}" if costs else None,
            "prompt_token_details": usages[0].get("input_token_details") if usages else None,
        }

    def _as_new(self, run):
        old = self._as_old(run)
        return old | {
            "status": old["status"].upper(),
            "run_type": run["run_type"].upper(),
            "project_id": run["session_id"],
            "metadata": _metadata(run),
            "total_cost": old["total_cost"] and float(old["total_cost"]),
            "prompt_token_details": {"raw": old["prompt_token_details"] or {}},
        }

    # Feedback and review

    def _visible_run(self, run_id):
        return _get({} if run_id in self.unseen else self.runs, run_id)

    def _create_feedback(self, request):
        feedback = request.json
        if self._visible_run(feedback["run_id"])["session_id"] != feedback["session_id"]:
            raise Refusal(404, "The run is not in that project.")
        if feedback["id"] in self.feedback:
            raise Refusal(409, "Feedback already exists.")
        return self.feedback.setdefault(feedback["id"], feedback)

    def _update_feedback(self, request, feedback_id):
        _get(self.feedback, feedback_id).update(request.json)
        return self.feedback[feedback_id]

    def _read_queue(self, request, queue_id):
        queue = {"name": "Review", "tenant_id": self.workspace_id, "queue_type": "single"}
        return _get({self.queue_id: queue | {"id": self.queue_id}}, queue_id)

    def _add_to_queue(self, request, queue_id):
        self._read_queue(request, queue_id)
        for item in request.json["items"]:
            self._visible_run(item["run_id"])
            if item in self.queue_items:
                raise Refusal(409, "Already in the queue.")
            self.queue_items.append(item)
        return Response(201, json={"items": request.json["items"]})

    # Projects and datasets

    def _list_projects(self, request):
        projects = _page(request, self.projects)
        if request.query.get("include_stats", [""])[0].lower() == "true":
            return projects
        return [_only(project, ["id", "name", "tenant_id"]) for project in projects]

    def _create_project(self, request):
        body = request.json
        if any(project["name"] == body["name"] for project in self.projects.values()):
            raise Refusal(409, "Session already exists.")
        if "reference_dataset_id" in body:
            _get(self.datasets, body["reference_dataset_id"])
        return self.add_project(**body)

    def _create_examples(self, request):
        if any(example["id"] in self.examples for example in request.json):
            raise Refusal(409, "Example already exists.")
        return [self._add_example(example) for example in request.json]

    def _add_example(self, fields):
        example = {"id": str(uuid4()), "name": "example", "created_at": now().isoformat()} | fields
        _get(self.datasets, example["dataset_id"])
        return self.examples.setdefault(example["id"], example)


def _metadata(run):
    return (run.get("extra") or {}).get("metadata") or {}


def _only(fields, names):
    return {name: fields[name] for name in names if fields.get(name) is not None}


def _get(table, id):
    if id not in table:
        raise Refusal(404, "Not found.")
    return table[id]


def _page(request, table):
    query = request.query
    offset, limit = int(query.get("offset", [0])[0]), int(query.get("limit", [100])[0])
    if limit > 100:
        raise Refusal(422, "limit must be at most 100")
    rows = [
        row
        for row in table.values()
        if row["id"] in query.get("id", [row["id"]])
        and row["name"] in query.get("name", [row["name"]])
        and row.get("dataset_id") in query.get("dataset", [row.get("dataset_id")])
        and query.get("name_contains", [""])[0].lower() in row["name"].lower()
        and not ("reference_free" in query and row.get("reference_dataset_id"))
    ]
    return rows[offset : offset + limit]
