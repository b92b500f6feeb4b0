import asyncio
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server import bodies
from jobs.agent_server.cors import is_allowed_origin
from jobs.agent_server.streams import KEEP_ALIVE_SECONDS, query_off_loop, run_headers
from jobs.agent_server.views.runs import RunsView
from jobs.errors import Conflict, DomainError, Forbidden, InvalidInput, NotFound
from jobs.graphs.encoding import encode
from jobs.graphs.run_config import assistant_id_of
from jobs.http import LiveBody, live_response
from jobs.lib.extras import check_mcp
from jobs.lib.json_input import parse_json
from jobs.lib.json_values import as_mapping
from jobs.lib.text import clip_text
from jobs.mcp.offers import RESUME, Json, assistants_by_name, tool_json
from jobs.mcp.results import Standing, error_result, input_required, standing_of
from jobs.messages.approvals import REJECT, approval_in, approves
from jobs.messages.sign_ins import sign_in_link
from jobs.models import Job, Question
from jobs.models.large_values import unload
from jobs.services.questions import fitting_answer
from jobs.services.runs import cancel_run
from jobs.storage.stream_reader import wait_for_end

if TYPE_CHECKING:
    from jobs.mcp.protocol import Message

POLL_SECONDS = 1
# How long a call that is taken up stays open for its person. Clients give up after a minute.
RESUME_SECONDS, SIGN_IN_SECONDS = 5, 50


class McpView(RunsView):
    """It keeps no session. Runs start as the protocol's do, so they pass the same gates."""

    section = "mcp"
    http_method_names = ["post"]

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        own = (*settings.CSRF_TRUSTED_ORIGINS, f"{request.scheme}://{request.get_host()}")
        origin = request.headers.get("Origin")
        if origin is not None and origin not in own and not is_allowed_origin(origin):
            raise Forbidden("Pages of that origin may not call this. See the manifest's http.cors.")
        super().initial(request, *args, **kwargs)

    def post(self, request: Request) -> HttpResponseBase:
        check_mcp()
        from jobs.mcp import protocol  # noqa: PLC0415

        body = None
        try:
            try:
                body = request.data
            except InvalidInput as error:
                raise protocol.not_json(error.message) from None
            headers = {name.lower(): value for name, value in request.headers.items()}
            if (message := protocol.read_message(body, headers)) is None:
                return Response(status=202)
            if message.method == "tools/list":
                tools = [tool_json(*each) for each in assistants_by_name(self.gate).items()]
                return Response(message.reply({"tools": [*tools, RESUME]}))
            if message.method != "tools/call":
                return Response(
                    message.reply({} if message.method == "ping" else message.greeting())
                )
            if reply := self.call(message):
                return reply
            raise protocol.unknown_tool(f"Unknown tool: {clip_text(message.params['name'], 200)}")
        except protocol.Refusal as refusal:
            failure = {"jsonrpc": "2.0", "id": as_mapping(body).get("id"), "error": refusal.error}
            return Response(failure, status=refusal.status)

    def call(self, message: "Message") -> HttpResponseBase | None:
        """None if there is no such tool."""
        name, arguments = message.params["name"], message.params.get("arguments") or {}
        try:
            if message.is_modern and (state := message.params.get("requestState")):
                call = self.own_call(state)
                return self.take_responses(
                    message, call, message.params.get("inputResponses") or {}
                )
            if name == RESUME["name"]:
                call = self.own_call(str(arguments.get("call_id")))
                if "answer" in arguments:
                    self.take_answer(call, arguments.get("question_id"), arguments["answer"])
                return self.follow(message, call, patience=RESUME_SECONDS)
            if (assistant := assistants_by_name(self.gate).get(name)) is None:
                return None
            run = {"assistant_id": str(assistant.pk), "input": arguments, "on_completion": "keep"}
            return self.follow(message, self.start(None, self.body(bodies.NewRun, run)))
        except DomainError as error:  # As a result, so that the client's model can read it.
            return Response(message.reply(error_result(error.message)))

    def own_call(self, call_id: str) -> Job:
        with suppress(InvalidInput, NotFound):
            if (call := self.run(None, call_id)).store_scope == self.caller.store_scope:
                return call
        raise NotFound("You have no call with that id.")

    def take_answer(self, call: Job, question_id: Any, answer: Any) -> None:
        """It comes from the client's model, which must not stand in for a person who approves."""
        asked = {str(each.pk): each for each in standing_of(call).questions}
        if (question := asked.get(str(question_id))) is None:
            raise Conflict("An answer needs the question_id of a question that is still open.")
        if approval_in(question.value, question.answer_schema) and approves(answer):
            raise Forbidden("Only a person may approve that: in the console, or through the API.")
        self.answer({question: answer})

    def take_responses(self, message: "Message", call: Job, given: Json) -> HttpResponseBase:
        """What the client's user did with the requests of an `input_required`."""
        answers, patience = {}, 0
        for question in standing_of(call).questions:
            response = given.get(str(question.pk), {})
            is_approval = approval_in(question.value, question.answer_schema)
            if sign_in_link(question.value):
                patience = SIGN_IN_SECONDS if response.get("action") == "accept" else patience
            elif response.get("action") == "accept":
                answers[question] = as_mapping(response.get("content")).get("answer")
            elif response.get("action") == "decline" and is_approval:
                answers[question] = REJECT
        try:
            self.answer(answers)
        except InvalidInput:
            given = {}  # So that it is asked again.
        return self.follow(message, call, patience=patience, already_asked=given)

    def answer(self, answers: Mapping[Question, Any]) -> None:
        if answers:
            job = next(iter(answers)).job
            resume = {q.interrupt_id: _fitted(q, answer) for q, answer in answers.items()}
            run = {"assistant_id": assistant_id_of(job), "command": {"resume": resume}}
            self.start(str(job.thread_id), self.body(bodies.NewRun, run))

    def follow(
        self, message: "Message", call: Job, *, patience: float = 0, already_asked: Any = ()
    ) -> HttpResponseBase:
        """The event loop waits, so a long call holds neither a thread nor a connection."""
        caller, as_events = (
            self.caller,
            "text/event-stream" in self.request.headers.get("Accept", ""),
        )

        def frame(body: Json) -> bytes:
            return b"event: message\ndata: %b\n\n" % encode(body) if as_events else encode(body)

        def outcome(may_wait: bool) -> tuple[Standing, Json | None]:
            standing = standing_of(call)
            new = [each for each in standing.questions if str(each.pk) not in already_asked]
            asking = input_required(call, new, caller, message.elicitation_modes)
            unload(call, standing.job or call)  # Their inputs would be held while it waits.
            return standing, asking or (
                None if standing.is_waiting and may_wait else standing.result
            )

        async def chunks() -> AsyncGenerator[bytes, None]:
            deadline, token = time.monotonic() + patience, message.meta.get("progressToken")
            for turn in count(1):
                standing, result = await query_off_loop(outcome, time.monotonic() < deadline)
                if result or standing.job is None:
                    yield frame(message.reply(result or {}))
                    return
                if standing.is_waiting:
                    await asyncio.sleep(POLL_SECONDS)
                else:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(wait_for_end(standing.job.pk), POLL_SECONDS)
                if token is not None and as_events and turn % KEEP_ALIVE_SECONDS == 0:
                    progress = {
                        "progressToken": token,
                        "progress": turn,
                        "message": f"call_id {call.pk}",
                    }
                    yield frame(
                        {"jsonrpc": "2.0", "method": "notifications/progress", "params": progress}
                    )

        def cancel() -> None:
            if (standing := standing_of(call)).job and standing.result is None:
                cancel_run(caller=caller, job=standing.job)

        # Since 2026, that is how a client cancels. One that only looks in on a call does not.
        leaving_cancels = message.is_modern and message.params["name"] != RESUME["name"]
        body = LiveBody(
            chunks(),
            b": waiting\n\n" if as_events else b"\n",
            KEEP_ALIVE_SECONDS,
            may_end_early=False,
            on_disconnect=partial(query_off_loop, cancel) if leaving_cancels else None,
        )
        kind = "text/event-stream" if as_events else "application/json"
        return live_response(self.request, body, kind, **run_headers(call))


def _fitted(question: Question, answer: Any) -> Any:
    """A form gives text, also where the question wants a number or an object."""
    try:
        return fitting_answer(question, answer)
    except InvalidInput as error:
        with suppress(InvalidInput):
            if isinstance(answer, str):
                return fitting_answer(question, parse_json(answer.encode(), subject="It"))
        raise error from None
