from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from django.db import transaction
from django.db.models import Q, QuerySet
from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server import bodies
from jobs.agent_server.base import uuid_of, with_job
from jobs.agent_server.replies import RUN_STATUSES, Json, run_json
from jobs.agent_server.selection import Selection
from jobs.agent_server.streams import Cancel, run_headers, run_result, run_stream
from jobs.agent_server.views.threads import ThreadsView, ttl_of
from jobs.errors import Conflict, InvalidInput, NotFound
from jobs.graphs.run_config import JOB_HEADER, SIGNED_JOB
from jobs.graphs.server_config import server_config
from jobs.http import IN_PROCESS_JOB
from jobs.lib.json_input import MOST_ITEMS
from jobs.models import Assistant, Job, Thread
from jobs.models.large_values import one_at_a_time, sparingly
from jobs.services import runs
from jobs.services.app_auth.handlers import AppRefusal
from jobs.services.app_auth.requests import (
    allow_own_thread,
    allow_run,
    changed,
    without_forged_headers,
)
from jobs.services.forgetting import delete_run
from jobs.services.threads import create_thread, make_private
from jobs.services.turns import lock_threads
from jobs.states import ACTIVE_STATUSES, ErrorCode

Run = TypeVar("Run", bound=bodies.NewRun)

_CREDENTIALS = ("x-api-key", "authorization", "proxy-authorization", "cookie", JOB_HEADER.lower())


class RunsView(ThreadsView):
    section = "runs"

    def start(self, thread_id: str | None, body: bodies.NewRun, index: int = 0) -> Job:
        once, sent = self.request.headers.get("Idempotency-Key"), self.request.data
        # A `RemoteGraph` passes on the config of the job that it runs in.
        passed_on = body.config.configurable
        self.caller = self.gate.caller = with_job(self.caller, passed_on.get(SIGNED_JOB))
        assistant, job_id = self.gate.assistant_to_run(body.assistant_id), uuid4()
        key = named = uuid_of(thread_id, "thread_id") if thread_id else None
        if key and body.if_not_exists == "create":
            key = runs.thread_for_callee(self.caller, key, assistant, passed_on.get("run_id"))
        request = self.run_request(body) | {
            "request_id": self.request.headers.get("X-Request-Id", "")[:200],
            "called_by": self.caller.job_id,
        }
        request = self.without_forged_headers(request, assistant)
        run = allow_run(self.gate, assistant, key, request, job_id)
        request = self.checked(body, request, run.request)
        body.on_disconnect = request.get("on_disconnect", "continue")
        thread, new = key and self.gate.find(Thread, key, run.threads), None
        if key and not thread and request.get("if_not_exists") == "create":
            new = bodies.NewThread(thread_id=key, metadata=run.stamp, if_exists="do_nothing")
            try:
                new, _ = self.authorized_new_thread(new)
            except Conflict:
                new = None
        own = None if key else allow_own_thread(self.gate, run.stamp)
        with transaction.atomic(savepoint=False):
            if key and new:
                made, is_new = create_thread(
                    caller=self.caller,
                    thread_id=key,
                    metadata=new.metadata,
                    ttl=ttl_of(new),
                    parent_id=None if key == named else named,
                )
                thread = made if is_new else self.gate.find(Thread, key, run.threads)
            if key and not thread:
                raise NotFound(f"There is no thread {key}.")
            # In a job with no thread, a `RemoteGraph` names the job's id.
            if thread and (key != named or str(key) == self.caller.job_id):
                make_private(caller=self.caller, thread=thread)
            return runs.start_run(
                caller=self.caller,
                assistant=run.assistant,
                thread=thread or None,
                request=request,
                job_id=job_id,
                own_thread=own,
                idempotency_key=f"{index} {once}" if once else "",
                as_sent=sent[index] if isinstance(sent, list) else sent,
            )

    def run_request(self, body: bodies.RunFields) -> dict[str, Any]:
        if body.durability != "sync" or not body.checkpoint_during:
            self.ignored.update(body.given("durability", "checkpoint_during"))
        if body.webhook and server_config().http.disable_webhooks:
            self.ignored.add("webhook")
        patterns = server_config().http.configurable_headers
        # Only an app can ask for its own users' credentials, and only by their exact name.
        named = [each.lower() for each in patterns.includes] if self.caller.app_user else []
        headers = {
            name: value
            for name, value in ((n.lower(), v) for n, v in self.request.headers.items())
            if patterns.match(name) and (name in named or name not in _CREDENTIALS)
        }
        return body.given() | ({"headers": headers} if headers else {})

    def without_forged_headers(self, request: Json, assistant: Assistant) -> Json:
        is_from_graph = IN_PROCESS_JOB in self.request.META.get("asgi.scope", {})
        return request if is_from_graph else without_forged_headers(self.caller, assistant, request)

    def checked(self, body: bodies.RunFields, before: Json, after: Json) -> Json:
        """`after`, with the fields that an auth handler has changed read as a client's are."""
        changes = changed(before, after)
        names = changes.keys() & type(body).model_fields.keys()
        return after | self.changed_body(body, changes).given(*names) if names else after

    def selection(self, modes: Sequence[str] = ()) -> Selection:
        """Not read by `query`, since a namespace may be empty, or hold a comma."""
        self.ignored.discard("namespace")
        return Selection(modes, self.request.query_params.getlist("namespace"))

    def cancel(self, job: Job, value: Json) -> bool:
        """`value` is what the `update` handler has left of the request. False if it had ended."""
        assert job.thread_id
        query = self.changed_body(bodies.Cancellation(), {"action": value.get("action")})
        self.keep_changes(job.thread_id, self.thread_changes(value))
        return runs.cancel_run(caller=self.caller, job=job, roll_back=query.action == "rollback")

    def cancel_if_allowed(self, job: Job) -> Cancel:
        """For when the client leaves. The run has started by then, so a refusal lets it go on."""

        def cancel() -> None:
            value: Json = {"action": "interrupt", "metadata": {}}
            with suppress(AppRefusal, NotFound):
                self.cancel(self.run(str(job.thread_id), str(job.pk), "update", value), value)

        return cancel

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
            thread_key, value = uuid_of(thread_id, "thread_id"), {} if value is None else value
            value["run_id"] = key
            with suppress(NotFound):  # Its message would name the thread of another's run.
                thread = self.gate.get(Thread, thread_key, action, value, stateless_too=True)
                if job and job.thread_id == thread.pk:
                    job.thread = thread
                    return job
        raise NotFound(f"There is no run {key}.")


class CreateView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> Response:
        job = self.start(thread_id, _streaming(self.body(bodies.NewRun)))
        return Response(run_json(job), headers=run_headers(job))


class ListView(CreateView):
    def get(self, request: Request, thread_id: str) -> HttpResponseBase:
        search = self.query(bodies.RunSearch)
        jobs = self.thread(thread_id).jobs.filter(left_thread=False).defer("output")
        return self.page(
            _with_status(jobs, search.status).order_by("-created_at"), search, run_json
        )


class BatchView(RunsView):
    def post(self, request: Request) -> Response:
        if not isinstance(request.data, list) or not 0 < len(request.data) <= MOST_ITEMS:
            raise InvalidInput(f"The body must be a list of 1 to {MOST_ITEMS:,} runs.")
        batch = [_streaming(self.body(bodies.BatchRun, each or "")) for each in request.data]
        named = {uuid_of(body.thread_id, "thread_id") for body in batch if body.thread_id}
        with transaction.atomic():
            lock_threads(Thread.objects.filter(self.caller.owns, pk__in=named))
            jobs = [self.start(body.thread_id, body, index) for index, body in enumerate(batch)]
            return Response([run_json(job) for job in jobs])


class WaitView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> HttpResponseBase:
        body = self.body(bodies.NewRun)
        job = self.start(thread_id, body)
        cancel = self.cancel_if_allowed(job) if body.on_disconnect == "cancel" else None
        return run_result(request, self.caller, job, own_values=True, cancel=cancel)


class StreamView(RunsView):
    def post(self, request: Request, thread_id: str | None = None) -> HttpResponseBase:
        body, selection = _streaming(self.body(bodies.NewRun)), self.selection()
        job = self.start(thread_id, body)
        cancel = self.cancel_if_allowed(job) if body.on_disconnect == "cancel" else None
        return run_stream(request, self.caller, job, after="-1", selection=selection, cancel=cancel)


class RunView(RunsView):
    def get(self, request: Request, thread_id: str, run_id: str) -> Response:
        return Response(run_json(self.run(thread_id, run_id)))

    def delete(self, request: Request, thread_id: str, run_id: str) -> Response:
        delete_run(caller=self.caller, job=self.run(thread_id, run_id, "delete"))
        return Response(status=204)


class JoinView(RunsView):
    def get(self, request: Request, thread_id: str, run_id: str) -> HttpResponseBase:
        job, cancel = self.joined(thread_id, run_id, self.query(bodies.JoinQuery))
        # A withdrawn answer may still be in the thread's state, as a stateless run's is.
        own_values = not job.is_final or bool(job.shown_notice)
        return run_result(request, self.caller, job, own_values=own_values, cancel=cancel)

    def joined(
        self, thread_id: str | None, run_id: str, query: bodies.JoinQuery
    ) -> tuple[Job, Cancel | None]:
        job = self.run(thread_id, run_id)
        if not query.cancel_on_disconnect:
            return job, None
        value: Json = {"action": "interrupt", "metadata": {}}
        self.run(thread_id, run_id, "update", value)
        return job, partial(self.cancel, job, value)


class JoinStreamView(JoinView):
    def get(self, request: Request, run_id: str, thread_id: str | None = None) -> HttpResponseBase:  # type: ignore[override]
        query = self.query(bodies.JoinStreamQuery)
        selection = self.selection(query.stream_mode)
        job, cancel = self.joined(thread_id, run_id, query)
        return run_stream(
            request,
            self.caller,
            job,
            after=request.headers.get("Last-Event-ID"),
            selection=selection,
            checkpoint_id=query.checkpoint_id,
            cancel=cancel,
        )


class CancelView(RunsView):
    def post(self, request: Request, thread_id: str, run_id: str) -> Response:
        query = self.query(bodies.Cancellation)
        value: Json = {"action": query.action, "metadata": {}}
        if not self.cancel(self.run(thread_id, run_id, "update", value), value):
            raise NotFound("The run has already ended.")
        return Response(status=204)


class CancelManyView(RunsView):
    def post(self, request: Request) -> Response:
        query, body = self.query(bodies.Cancellation), self.body(bodies.BulkCancellation)
        if not (body.status or body.run_ids):
            raise InvalidInput("Give a status, or run_ids.")
        jobs = Job.objects.filter(status__in=ACTIVE_STATUSES)
        if body.thread_id:
            jobs = jobs.filter(thread=uuid_of(body.thread_id, "thread_id"))
        jobs = jobs.filter(pk__in=body.run_ids) if body.run_ids else jobs
        jobs = _with_status(jobs, None if body.status == "all" else body.status)
        value: Json = {"action": query.action, "metadata": {}}
        threads = self.gate.threads_for("update", value, Q(pk__in=jobs.values("thread")))
        # Newest first, or each would get its thread's turn before it is cancelled.
        jobs = sparingly(jobs.filter(thread__in=[*threads]), MOST_ITEMS).order_by("-created_at")
        cancelled = [
            self.cancel(job, threads[Thread(pk=job.thread_id)]) for job in one_at_a_time(jobs)
        ]
        if body.run_ids and not any(cancelled):
            raise NotFound("None of those runs is unfinished.")
        return Response(status=204)


def _streaming(body: Run) -> Run:
    """For a run that a client may join, and that may name no mode."""
    body.stream_mode = body.stream_mode or ["values"]
    return body


def _with_status(jobs: QuerySet[Job], status: str | None) -> QuerySet[Job]:
    if status is None:
        return jobs
    if status == "timeout":
        return jobs.filter(error_code=ErrorCode.TIMEOUT)
    ours = [each for each, theirs in RUN_STATUSES.items() if theirs == status]
    return jobs.filter(status__in=ours).exclude(error_code=ErrorCode.TIMEOUT)
