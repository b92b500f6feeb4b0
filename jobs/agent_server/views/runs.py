from fnmatch import fnmatch
from typing import Any
from uuid import uuid4

from django.db import transaction
from django.db.models import Q, QuerySet
from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server import bodies
from jobs.agent_server.base import uuid_of
from jobs.agent_server.replies import RUN_STATUSES, run_json
from jobs.agent_server.streams import run_headers, run_result, run_stream
from jobs.agent_server.views.assistants import AssistantsView
from jobs.errors import InvalidInput, NotFound
from jobs.graphs.server_config import server_config
from jobs.http import IN_PROCESS_JOB
from jobs.lib.jsonable import to_jsonable
from jobs.models import Assistant, Job, Thread
from jobs.services import runs
from jobs.services.app_auth.handlers import WatchedMetadata
from jobs.services.assistants import find_assistant
from jobs.services.threads import create_thread
from jobs.services.turns import lock_threads
from jobs.states import ACTIVE_STATUSES, ErrorCode

MOST_IN_A_BATCH = 1000
# Never a graph's business, whatever the manifest's patterns say.
_OUR_HEADERS = ("x-api-key", "authorization", "cookie")


class RunsView(AssistantsView):
    section = "runs"

    def start(self, thread_id: str | None, body: bodies.NewRun) -> Job:
        assistant, job_id = self.runnable(body.assistant_id), uuid4()
        key = named = uuid_of(thread_id, "thread_id") if thread_id else None
        # A `RemoteGraph` passes on the config of the job that it runs in.
        passed_on = body.config.configurable
        if key and body.if_not_exists == "create":
            key = runs.thread_for_callee(self.caller, key, assistant, passed_on.get("run_id"))
        in_process = self.request.META.get("asgi.scope", {}).get(IN_PROCESS_JOB)
        request = self.run_request(body) | {
            "request_id": self.request.headers.get("X-Request-Id", "")[:200],
            "called_by": in_process or str(passed_on.get("job_id", ""))[:36],
        }
        asked = WatchedMetadata(body.metadata)
        value: dict[str, Any] = {
            "assistant_id": assistant.pk,
            "thread_id": key,
            "run_id": job_id,
            "status": "pending",
            "metadata": asked,
            "multitask_strategy": body.multitask_strategy,
            "if_not_exists": body.if_not_exists,
            "after_seconds": body.after_seconds,
            "kwargs": {"config": {}} | request,
        }
        allowed = self.allowed("threads", "create_run", value)
        request, added = self.as_authorized(value["kwargs"], value["metadata"], asked)
        thread = key and self.find_thread(key, allowed)
        if thread and not self.may_read(thread):
            raise NotFound(f"There is no thread {key}.")
        stamp = None
        if key and not thread and body.if_not_exists == "create":
            stamp = {"thread_id": key, "metadata": added}
            self.allowed("threads", "create", stamp)
        with transaction.atomic(savepoint=False):
            if stamp:
                made, is_new = create_thread(
                    caller=self.caller,
                    thread_id=key,
                    metadata=stamp["metadata"],
                    parent_id=None if key == named else named,
                )
                is_allowed = is_new or (
                    self.threads(allowed).filter(pk=made.pk).exists() and self.may_read(made)
                )
                thread = made if is_allowed else None
            if key and not thread:
                raise NotFound(f"There is no thread {key}.")
            return runs.start_run(
                caller=self.caller,
                assistant=assistant,
                thread=thread or None,
                request=request,
                job_id=job_id,
                thread_metadata=added,
            )

    def runnable(self, id_or_graph: str) -> Assistant:
        """Any user may run a served graph, even where a handler keeps them from assistants."""
        found = find_assistant(self.caller, id_or_graph)
        return found if found.is_system or self.caller.user else self.assistant(id_or_graph)

    def run_request(self, body: bodies.RunFields) -> dict[str, Any]:
        if body.durability != "sync" or not body.checkpoint_during:
            self.ignored.update(body.given("durability", "checkpoint_during"))
        patterns = server_config().http.configurable_headers
        headers = {
            name: value
            for name, value in ((n.lower(), v) for n, v in self.request.headers.items())
            if any(fnmatch(name, pattern.lower()) for pattern in patterns.includes)
            and not any(fnmatch(name, pattern.lower()) for pattern in patterns.excludes)
            and not (name in _OUR_HEADERS and self.caller.user)
        }
        return body.given() | ({"headers": headers} if headers else {})

    def as_authorized(
        self, request: Any, metadata: Any, asked: WatchedMetadata
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The request as an auth handler has left it, and the metadata that the handler set."""
        if self.caller.user:
            return request, {}
        request, metadata = to_jsonable(request), to_jsonable(metadata or {})
        added = asked.set_by_handler(metadata)
        granted = {runs.GRANTED_BUDGET: added[runs.BUDGET]} if runs.BUDGET in added else {}
        return request | granted | {"metadata": metadata}, added

    def run(
        self,
        thread_id: str | None,
        run_id: str,
        action: str = "read",
        value: dict[str, Any] | None = None,
    ) -> Job:
        key = uuid_of(run_id, "run_id")
        job = Job.objects.filter(pk=key, left_thread=False).defer("output").first()
        thread_id = thread_id or (str(job.thread_id) if job and job.thread_id else None)
        if thread_id:
            thread = self.thread(
                thread_id, action, {**(value or {}), "run_id": key}, stateless_too=True
            )
            if job and job.thread_id == thread.pk:
                job.thread = thread
                return job
        raise NotFound(f"There is no run {key}.")


class CreateView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> Response:
        job = self.start(thread_id, self.body(bodies.NewRun))
        return Response(run_json(job), headers=run_headers(job))


class ListView(CreateView):
    def get(self, request: Request, thread_id: str) -> Response:
        search = self.query(bodies.RunSearch)
        jobs = self.thread(thread_id).jobs.filter(left_thread=False).defer("output")
        return self.page(
            _with_status(jobs, search.status).order_by("-created_at"), search, run_json
        )


class BatchView(RunsView):
    def post(self, request: Request) -> Response:
        if not isinstance(request.data, list) or not 0 < len(request.data) <= MOST_IN_A_BATCH:
            raise InvalidInput(f"The body must be a list of 1 to {MOST_IN_A_BATCH} runs.")
        batch = [self.body(bodies.BatchRun, each or "") for each in request.data]
        named = {uuid_of(body.thread_id, "thread_id") for body in batch if body.thread_id}
        with transaction.atomic():
            lock_threads(Thread.objects.filter(self.caller.owns, pk__in=named))
            return Response([run_json(self.start(body.thread_id, body)) for body in batch])


class WaitView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> HttpResponseBase:
        body = self.body(bodies.NewRun)
        job = self.start(thread_id, body)
        return run_result(
            request, self.caller, job, own_values=True, cancel=body.on_disconnect == "cancel"
        )


class StreamView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> HttpResponseBase:
        body = self.body(bodies.NewRun)
        body.stream_mode = body.stream_mode or ["values"]
        job = self.start(thread_id, body)
        return run_stream(
            request, self.caller, job, after="-1", cancel=body.on_disconnect == "cancel"
        )


class RunView(RunsView):
    def get(self, request: Request, thread_id: str, run_id: str) -> Response:
        return Response(run_json(self.run(thread_id, run_id)))

    def delete(self, request: Request, thread_id: str, run_id: str) -> Response:
        runs.delete_run(caller=self.caller, job=self.run(thread_id, run_id, "delete"))
        return Response(status=204)


class JoinView(RunsView):
    def get(self, request: Request, thread_id: str, run_id: str) -> HttpResponseBase:
        job, cancel = self.joined(thread_id, run_id, self.query(bodies.JoinQuery))
        return run_result(request, self.caller, job, own_values=not job.is_final, cancel=cancel)

    def joined(
        self, thread_id: str | None, run_id: str, query: bodies.JoinQuery
    ) -> tuple[Job, bool]:
        job = self.run(thread_id, run_id)
        if query.cancel_on_disconnect:
            self.run(thread_id, run_id, "update", {"action": "interrupt", "metadata": {}})
        return job, query.cancel_on_disconnect


class JoinStreamView(JoinView):
    def get(self, request: Request, run_id: str, thread_id: str | None = None) -> HttpResponseBase:  # type: ignore[override]
        query = self.query(bodies.JoinQuery)
        job, cancel = self.joined(thread_id, run_id, query)
        after = request.headers.get("Last-Event-ID")
        return run_stream(
            request, self.caller, job, after=after, modes=query.stream_mode, cancel=cancel
        )


class CancelView(RunsView):
    def post(self, request: Request, thread_id: str, run_id: str) -> Response:
        action = self.query(bodies.Cancellation).action
        job = self.run(thread_id, run_id, "update", {"action": action, "metadata": {}})
        if not runs.cancel_run(caller=self.caller, job=job, roll_back=action == "rollback"):
            raise NotFound("The run has already ended.")
        return Response(status=204)


class CancelManyView(RunsView):
    def post(self, request: Request) -> Response:
        action, body = self.query(bodies.Cancellation).action, self.body(bodies.BulkCancellation)
        if not (body.status or body.run_ids):
            raise InvalidInput("Give a status, or run_ids.")
        key = uuid_of(body.thread_id, "thread_id") if body.thread_id else None
        allowed = self.allowed(
            "threads", "update", {"thread_id": key, "action": action, "metadata": {}}
        )
        threads = self.threads(allowed).filter(self.caller.owns, *([Q(pk=key)] if key else []))
        jobs = Job.objects.filter(thread__in=threads.values("pk"), status__in=ACTIVE_STATUSES)
        jobs = jobs.filter(pk__in=body.run_ids) if body.run_ids else jobs
        jobs = _with_status(jobs, None if body.status == "all" else body.status)
        # Newest first, or each would get its thread's turn before it is cancelled.
        cancelled = [
            runs.cancel_run(caller=self.caller, job=job, roll_back=action == "rollback")
            for job in jobs.defer("input", "output").order_by("-created_at")
            if job.thread and self.may_read(job.thread)
        ]
        if body.run_ids and not any(cancelled):
            raise NotFound("None of those runs is unfinished.")
        return Response(status=204)


def _with_status(jobs: QuerySet[Job], status: str | None) -> QuerySet[Job]:
    if status is None:
        return jobs
    if status == "timeout":
        return jobs.filter(error_code=ErrorCode.TIMEOUT)
    ours = [each for each, theirs in RUN_STATUSES.items() if theirs == status]
    return jobs.filter(status__in=ours).exclude(error_code=ErrorCode.TIMEOUT)
