from typing import Any
from uuid import UUID, uuid4

from django.db.models import QuerySet
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server import bodies
from jobs.agent_server.base import uuid_of
from jobs.agent_server.replies import cron_json
from jobs.agent_server.views.runs import RunsView
from jobs.errors import NotFound
from jobs.models import Cron, Thread, system_assistant_id
from jobs.privacy.redaction import with_secrets_kept
from jobs.services import crons
from jobs.services.app_auth.handlers import WatchedMetadata
from jobs.services.assistants import graphs_of

COLUMNS = {"cron_id": "pk", "next_run_date": "next_run_at"}
TIMING = ("schedule", "timezone", "end_time", "enabled")


class CronsView(RunsView):
    def cron(self, cron_id: str, action: str, value: dict[str, Any]) -> Cron:
        value["cron_id"] = key = uuid_of(cron_id, "cron_id")
        allowed = self.allowed("crons", action, value)
        if (cron := Cron.objects.filter(self.caller.owns, allowed, pk=key).first()) is None:
            raise NotFound(f"There is no cron {key}.")
        return cron

    def matching_crons(self, search: bodies.CronSearch) -> QuerySet[Cron]:
        filters = search.given("thread_id", "enabled") | {"metadata__contains": search.metadata}
        if name := search.assistant_id:
            is_graph = name in graphs_of(self.caller)
            filters["assistant"] = (
                system_assistant_id(name) if is_graph else uuid_of(name, "assistant_id")
            )
        value = {"assistant_id": filters.get("assistant"), "thread_id": search.thread_id}
        allowed = self.allowed(
            "crons", "search", value | {"limit": search.limit, "offset": search.offset}
        )
        return Cron.objects.filter(self.caller.owns, allowed, **filters).select_related("owner")

    def value_of(self, body: bodies.CronChange, metadata: WatchedMetadata) -> dict[str, Any]:
        """For an auth handler, which may set the metadata in either place."""
        payload = {
            k: v for k, v in self.run_request(body).items() if k not in (*TIMING, "assistant_id")
        }
        return {
            "payload": payload | {"metadata": metadata},
            "metadata": metadata,
            **body.given("schedule", "end_time"),
        }

    def allow_runs(
        self, assistant_id: UUID, thread_id: UUID | None, value: dict[str, Any]
    ) -> Thread | None:
        """Nobody is there to be asked about when it fires, so its runs are allowed now or never."""
        run = {
            "assistant_id": assistant_id,
            "thread_id": thread_id,
            "metadata": value["metadata"],
            "kwargs": {"config": {}} | value["payload"],
        }
        thread = self.thread(str(thread_id), "create_run", run) if thread_id else None
        if thread is None:
            self.allowed("threads", "create_run", run)
        value["metadata"], value["payload"] = run["metadata"], run["kwargs"]
        return thread

    def fields_of(
        self, body: bodies.CronChange, value: dict[str, Any], asked: WatchedMetadata
    ) -> dict[str, Any]:
        metadata = value["payload"]["metadata"] | asked.set_by_handler(value["metadata"])
        payload, _ = self.as_authorized(value["payload"], metadata, asked)
        return body.given(*TIMING) | {"metadata": payload.pop("metadata"), "payload": payload}


class CreateView(CronsView):
    def post(self, request: Request, thread_id: str | None = None) -> Response:
        body = self.body(bodies.NewCron)
        asked = WatchedMetadata(body.metadata)
        assistant = self.runnable(body.assistant_id)
        key = uuid_of(thread_id, "thread_id") if thread_id else None
        value = self.value_of(body, asked) | {
            "cron_id": uuid4(),
            "thread_id": key,
            "user_id": self.caller.name,
        }
        self.allowed("crons", "create", value)
        thread = self.allow_runs(assistant.pk, key, value)
        cron = crons.create_cron(
            caller=self.caller,
            assistant=assistant,
            thread=thread,
            id=value["cron_id"],
            **self.fields_of(body, value, asked),
        )
        return Response(cron_json(cron))


class SearchView(CronsView):
    def post(self, request: Request) -> Response:
        search = self.body(bodies.CronSearch)
        order = search.order(COLUMNS.get(search.sort_by, search.sort_by))
        return self.page(self.matching_crons(search).order_by(*order), search, cron_json)


class CountView(CronsView):
    def post(self, request: Request) -> Response:
        return Response(self.matching_crons(self.body(bodies.CronSearch)).count())


class CronView(CronsView):
    def get(self, request: Request, cron_id: str) -> Response:
        return Response(cron_json(self.cron(cron_id, "read", {})))

    def patch(self, request: Request, cron_id: str) -> Response:
        body = self.body(bodies.CronChange)
        asked = WatchedMetadata(body.metadata)
        value = self.value_of(body, asked)
        cron = self.cron(cron_id, "update", value)
        value["payload"] = crons.asked_for(cron) | with_secrets_kept(value["payload"], cron.payload)
        self.allow_runs(cron.assistant_id, cron.thread_id, value)
        changes = self.fields_of(body, value, asked)
        if "end_time" in request.data:  # Here, null takes it away.
            changes["end_time"] = body.end_time
        return Response(
            cron_json(crons.update_cron(caller=self.caller, cron_id=cron.pk, **changes))
        )

    def delete(self, request: Request, cron_id: str) -> Response:
        crons.delete_cron(caller=self.caller, cron=self.cron(cron_id, "delete", {}))
        return Response(status=204)
