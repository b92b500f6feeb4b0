"""The manifest's `http.app`, on the real server in this process. Jobs run inline."""

import asyncio
import json
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from contextvars import Context
from datetime import timedelta
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import httpx
import pytest
from asgiref.sync import sync_to_async
from django.utils import timezone
from langchain_openai import ChatOpenAI
from langgraph.graph import StateGraph
from langgraph_sdk import Auth, get_client, get_sync_client
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route, WebSocketRoute
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from agentops_site.access.tokens import issue_token
from agentops_site.serving.server import Server
from agentops_site.web.clashes import describe_clashes
from jobs.agent_server import streams
from jobs.costs.models import OutsideSpend, SpendingCap
from jobs.graphs.manifest_file import ManifestError
from jobs.lib import backlog
from jobs.lib.db import released_connection
from jobs.models import Cron, Guest, Job, StoreItem, Thread
from jobs.models.store_item import APP_ACCOUNT, store_scope
from jobs.outbox.channels import registry
from jobs.outbox.models import Message
from jobs.review.models import ReviewRule
from jobs.runtime import own_address
from jobs.runtime.custom_app import load_app, start_app, stop_app
from jobs.runtime.inline import run_here
from jobs.services.app_auth import handlers
from jobs.services.erasure import erase_app_user
from jobs.services.permissions import SYSTEM
from jobs.services.replays import replay_job
from jobs.services.retention import prune
from tests.support.agents import web_app
from tests.support.graphs import chat, doubtful
from tests.support.protocol import say
from tests.support.waiting import wait_until

ANN = {"Authorization": "Bearer ann"}
BOB = {"Authorization": "Bearer bob"}


async def relay(request):
    """Sends the request that it is given, with a client that has the options that it is given."""
    asked = await request.json()
    http = get_client(**asked.get("client", {})).http.client
    reply = await http.request(asked["method"], asked["path"], json=asked.get("body"))
    return PlainTextResponse(reply.text, reply.status_code)


def answers(text):
    return lambda request: PlainTextResponse(text)


async def threads_in_reach(state):
    found = {}
    for way, url in {"in process": None, "by url": state["url"]}.items():
        found[way] = sorted(
            each["thread_id"] for each in await get_client(url=url).threads.search()
        )
    return found


@pytest.fixture
def project(run, settings, tmp_path, monkeypatch):
    """`project(app, **http)` writes a manifest. A user signs in by their name."""
    module, auth = SimpleNamespace(sign_ins=[]), Auth()

    @auth.authenticate
    async def authenticate(authorization):
        assert authorization
        module.sign_ins.append(authorization)
        return authorization.removeprefix("Bearer ")

    builder = StateGraph(dict).add_node(threads_in_reach)
    module.auth, module.graph = auth, builder.set_entry_point("threads_in_reach")
    monkeypatch.setitem(sys.modules, "the_project", module)
    monkeypatch.setattr(handlers, "_load", lambda *arguments: auth)
    for name in own_address.KEY_VARIABLES:
        monkeypatch.setenv(name, "")

    def write(app, webhooks=None, **http):
        module.app = app
        graphs = {
            "reach": "the_project:graph",
            "factory": "the_project:factory",
            "doubtful": f"{doubtful.__name__}:doubtful",
            "support": f"{chat.__name__}:support",
        }
        manifest = {"graphs": graphs, "auth": {"path": "the_project:auth"}}
        manifest["webhooks"] = webhooks or {}
        path = tmp_path / "langgraph.json"
        path.write_text(json.dumps(manifest | {"http": {"app": "the_project:app", **http}}))
        settings.AGENTOPS_GRAPHS = str(path)
        return module

    yield write
    stop_app()


@pytest.fixture
def serve(project, settings):
    def start(*routes, http=None, **options):
        app = Starlette(routes=[Route("/relay", relay, methods=["POST"]), *routes], **options)
        module, ready = project(app, **http or {}), threading.Event()
        listener = socket.create_server(("127.0.0.1", 0))
        url = settings.AGENTOPS_PUBLIC_URL = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = Server(children=[], on_ready=ready.set, custom_app=load_app())
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        assert ready.wait(60)
        client = stack.enter_context(httpx.Client(base_url=url, timeout=30))

        def as_app(method, path, body=None, **options):
            asked = {"method": method, "path": path, "body": body, "client": options}
            return client.post("/relay", json=asked)

        def thread_of(user):
            return client.post("/threads", json={}, headers=user).json()["thread_id"]

        vars(client).update(as_app=as_app, thread_of=thread_of, module=module, url=url)
        client.stop = stack.close
        return client

    with ExitStack() as stack:
        yield start


class Stamps(BaseHTTPMiddleware):
    async def dispatch(self, request, call_next):
        user = request.scope.get("user")
        response = await call_next(request)
        response.headers["X-Saw"] = f"{request.url.path} {user and user.identity}"
        return response


def test_its_routes_win_and_ours_have_a_second_address(serve):
    routes = [Route(path, answers("theirs")) for path in ("/health", "/info", "/admin/users")]
    site = serve(*routes, Route("/webhooks/github", answers("theirs")))

    for path in ("/health", "/info", "/webhooks/github"):
        assert site.get(path).text == "theirs"
    assert "database" in site.get("/agentops/health").json()
    assert "flags" in site.get("/agentops/info").json()
    assert site.post("/webhooks/github").text != "theirs", "it has only GET"
    assert list(describe_clashes(site.module.app)) == [
        "The manifest's app answers GET /info. AgentOps's own is at /agentops/info.",
        "The manifest's app answers GET /health. AgentOps's own is at /agentops/health.",
        "The route /admin/users of the manifest's app is not served: that path is AgentOps's.",
    ]


def test_a_catch_all_neither_shadows_nor_wraps_the_console(serve):
    site = serve(Mount("/", PlainTextResponse("theirs")), middleware=[Middleware(Stamps)])

    login = site.get("/admin/login/")
    style = site.get(login.text.partition('rel="stylesheet" href="')[2].partition('"')[0])

    assert "csrfmiddlewaretoken" in login.text
    assert style.headers["Content-Type"].startswith("text/css")
    assert "X-Saw" not in {*login.headers, *style.headers}
    assert site.get("/admin").headers["Location"] == "/admin/"
    assert site.get("/static/app.js").text == site.post("/threads").text == "theirs"
    assert "/agentops/docs?script" in site.get("/agentops/docs").text
    [clash] = describe_clashes(site.module.app)
    assert "GET, POST, PUT, PATCH, DELETE at every path" in clash
    assert site.get("/agentops/schema").json()["servers"] == [{"url": "/agentops"}]
    made = site.post("/agentops/threads", json={}, headers=ANN)
    assert made.json()["thread_id"]
    assert made.headers["X-Saw"] == "/threads None", "the second address is no way round it"


@pytest.mark.parametrize(("order", "saw"), [("middleware_first", None), ("auth_first", "ann")])
def test_sign_in_comes_before_or_after_the_middleware(serve, member, order, saw):
    async def greet(websocket):
        await websocket.accept()
        await websocket.send_text(f"{await websocket.receive_text()} {websocket.user.identity}")

    async def me(request):
        return JSONResponse([request.user.identity, (await request.body()).decode()])

    site = serve(
        *(Route("/me", me, methods=["POST"]), WebSocketRoute("/greet", greet)),
        middleware=[Middleware(Stamps)],
        http={"enable_custom_route_auth": True, "middleware_order": order},
    )

    for path in ("/me", "/threads"):
        stranger, reply = site.post(path, json={}), site.post(path, json={}, headers=ANN)
        assert (stranger.status_code, "X-Saw" in stranger.headers) == (401, saw is None)
        assert (reply.status_code, reply.headers["X-Saw"]) == (200, f"{path} {saw}")
    assert site.module.sign_ins == ["Bearer ann"] * 2
    token = {"x-api-key": issue_token(user=member)[1]}
    assert site.post("/me", content="Hi", headers=token).json() == [member.username, "Hi"]
    assert site.get("/ok").status_code == 200
    address = site.url.replace("http", "ws") + "/greet"
    with connect(address, additional_headers=ANN) as websocket:
        websocket.send("Hello")
        assert websocket.recv(30) == "Hello ann"
    with pytest.raises(InvalidStatus, match="403"):
        connect(address)


def test_the_lifespan_shares_its_loop_and_state_and_can_call_the_server(serve, settings):
    steps = []

    @asynccontextmanager
    async def lifespan(app):
        for url in (None, settings.AGENTOPS_PUBLIC_URL):
            await get_client(url=url).threads.create()
        yield {"loop": asyncio.get_running_loop()}
        steps.append(await get_client().threads.count())

    async def same_loop(request):
        count = await sync_to_async(released_connection()(Thread.objects.count))()
        return JSONResponse([request.state.loop is asyncio.get_running_loop(), count])

    site = serve(Route("/same", same_loop), lifespan=lifespan, middleware=[Middleware(Stamps)])

    assert site.get("/same").json() == [True, 2]
    site.stop()
    assert steps == [2]


async def passes_on(request, call_next):
    return await call_next(request)


async def reads_it_all(request, call_next):
    reply = await call_next(request)
    body = b"".join([part async for part in reply.body_iterator])
    return Response(body, reply.status_code, reply.headers)


@pytest.mark.parametrize("dispatch", [passes_on, reads_it_all])
def test_a_middleware_cannot_make_a_reply_that_we_broke_off_look_whole(
    serve, monkeypatch, dispatch
):
    monkeypatch.setattr(backlog, "MOST_BYTES", backlog.SMALL_BYTES)
    site = serve(middleware=[Middleware(BaseHTTPMiddleware, dispatch=dispatch)])
    large = say("x" * 2 * backlog.SMALL_BYTES)
    run = {"assistant_id": "support", "input": large}
    is_waiting, wait = threading.Event(), streams.wait_for_end
    monkeypatch.setattr(streams, "wait_for_end", lambda job: is_waiting.set() or wait(job))

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(site.post, "/runs/wait", json=run, headers=ANN)
        assert is_waiting.wait(30)
        site.post("/jobs", json=large)

    with pytest.raises(httpx.RemoteProtocolError):  # On which an SDK joins the run again.
        waiting.result()


def test_a_route_that_blocks_does_not_hold_up_the_console(serve):
    began, freed = threading.Event(), threading.Event()

    async def blocks(request):
        began.set()
        return JSONResponse(freed.wait(30))

    site = serve(Route("/blocks", blocks))
    with socket.create_connection(("127.0.0.1", site.base_url.port), timeout=30) as sender:
        sender.sendall(b"GET /blocks HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        assert began.wait(30)
        assert site.get("/admin/login/").status_code == 200
        freed.set()
        assert sender.makefile().read().endswith("true")


def test_its_routes_have_our_body_limit_the_manifests_cors_and_the_meter(
    serve, settings, openai_server
):
    async def ask(request):
        reply = await ChatOpenAI(model="gpt-4o").ainvoke((await request.body()).decode())
        return PlainTextResponse(reply.text)

    settings.AGENTOPS_MAX_BODY_BYTES, origin = 100, {"Origin": "https://app.example"}
    cors = {"cors": {"allow_origins": [origin["Origin"]]}}
    site = serve(Route("/ask", ask, methods=["POST"]), http=cors)

    assert site.post("/ask", content=iter([b"x" * 60] * 2)).status_code == 413
    reply = site.post("/ask", content="Hi", headers=origin)
    preflight = site.options("/ask", headers=origin | {"Access-Control-Request-Method": "POST"})

    assert (reply.text, preflight.status_code) == ("OK", 204)
    for each in (reply, preflight):
        assert each.headers["Access-Control-Allow-Origin"] == origin["Origin"]
    assert OutsideSpend.objects.get().source == "the manifest's app"


def test_the_app_reaches_its_users_rows_and_none_of_ours(serve, member):
    site = serve()

    @site.module.auth.on
    async def by_owner(ctx, value):
        assert ctx.user.identity != APP_ACCOUNT
        if ctx.resource != "store":
            value.setdefault("metadata", {})["owner"] = ctx.user.identity
            return {"owner": ctx.user.identity}

    anns, item = site.thread_of(ANN), {"namespace": ["ann"], "key": "k"}
    ours = site.thread_of({"x-api-key": issue_token(user=member)[1]})
    site.put("/store/items", json=item | {"value": {"by": "ann"}}, headers=ANN)
    body = {"assistant_id": "reach", "schedule": "0 0 * * *"}
    cron = site.post("/runs/crons", json=body, headers=ANN).json()["cron_id"]

    for client in ({}, {"url": site.url}):
        found = site.as_app("POST", "/threads/search", {}, **client).json()
        assert [each["thread_id"] for each in found] == [anns]
        assert site.as_app("GET", f"/threads/{ours}", **client).status_code == 404
        assert site.as_app("GET", "/jobs", **client).status_code == 401
    assert site.as_app("PATCH", f"/threads/{anns}", {"metadata": {"title": "T"}}).is_success
    assert site.as_app("PATCH", f"/runs/crons/{cron}", {"enabled": False}).is_success
    assert site.as_app("PUT", "/store/items", item | {"value": {"by": "app"}}).is_success
    made = site.as_app("POST", "/threads", {"metadata": {"owner": "bob"}}).json()["thread_id"]

    assert (Cron.objects.get().app_user, Guest.objects.count()) == ("ann", 0)
    stored = StoreItem.objects.get()
    assert (stored.scope, stored.value) == (store_scope(None, "ann"), {"by": "app"})
    assert [site.get(f"/threads/{made}", headers=u).status_code for u in (BOB, ANN)] == [200, 404]
    for claim in ({}, {"Authorization": f"Bearer {APP_ACCOUNT}"}, {"x-api-key": "aops_own_x"}):
        assert site.post("/threads/search", json={}, headers=claim).status_code == 401


def test_the_apps_runs_have_a_budget_and_caps_and_are_held_and_approved_as_any(
    serve, refunds, settings
):
    site = serve()
    ReviewRule.objects.create(name="Doubtful", graph="doubtful", below_confidence=0.5, hold=True)
    ReviewRule.objects.create(name="Refunds", tool="refund", reviewers_approve=True)

    def start(thread, graph, **body):
        return site.as_app("POST", f"/threads/{thread}/runs", {"assistant_id": graph, **body})

    held, asks = site.thread_of(ANN), site.thread_of(ANN)
    job = run_here(start(held, "doubtful", input=say("doubt")).json()["run_id"])
    assert (job.app_user, job.max_cost_usd) == (APP_ACCOUNT, settings.AGENTOPS_MAX_COST_USD)
    assert job.is_kept_back
    twin = site.as_app("POST", f"/threads/{held}/copy")
    assert doubtful.MARKER not in twin.text + site.as_app("POST", "/threads/search", {}).text
    for path in ("", "/state", "/history", "/runs", f"/runs/{job.pk}"):
        reply = site.as_app("GET", f"/threads/{held}{path}")
        assert reply.is_success and doubtful.MARKER not in reply.text

    run_here(start(asks, "support", input=say("Refund")).json()["run_id"])
    approval = {"resume": {"decisions": [{"type": "approve"}]}}
    assert start(asks, "support", command=approval).status_code == 403
    run_here(start(asks, "support").json()["run_id"])
    assert site.as_app("GET", f"/threads/{asks}/state").json()["interrupts"]

    free = site.thread_of(ANN)
    assert "ceiling" in start(free, "reach", metadata={"max_cost_usd": 9}).text
    SpendingCap.objects.create(scope="app_user", subject=APP_ACCOUNT, period="day", limit_usd=0)
    assert start(free, "reach").status_code == 429


def test_a_graph_reaches_only_what_the_user_that_it_works_for_does(serve):
    site = serve()
    anns, bobs = site.thread_of(ANN), site.thread_of(BOB)
    apps = site.as_app("POST", "/threads", {}).json()["thread_id"]
    body = {"assistant_id": "reach", "input": {"url": site.url}}

    def reach(reply):
        output = run_here(reply.json()["run_id"]).output
        assert output["in process"] == output["by url"]
        return set(output["by url"])

    assert reach(site.post(f"/threads/{anns}/runs", json=body, headers=ANN)) == {anns}
    assert reach(site.as_app("POST", f"/threads/{anns}/runs", body)) == {anns}
    assert reach(site.as_app("POST", f"/threads/{apps}/runs", body)) == {anns, bobs, apps}
    assert Job.objects.count() == 3

    Job.objects.update(finished_at=timezone.now() - timedelta(days=15))
    prune()
    replay = replay_job(job_id=Job.objects.get(thread=anns, app_user=APP_ACCOUNT).pk, caller=SYSTEM)
    assert apps not in run_here(replay.pk).output["in process"]

    def search():
        statuses.append(get_sync_client(url=site.url).http.client.post("/threads/count", json={}))

    def factory():
        search()
        with ThreadPoolExecutor() as pool:
            pool.submit(search)
        (thread := threading.Thread(target=search)).start()
        thread.join()
        return site.module.graph

    site.module.factory, statuses = factory, []
    assert site.get("/assistants/factory/graph", headers=ANN).status_code == 200
    assert [each.status_code for each in statuses] == [401] * 3


def item_of(site, namespace, user=None, **value):
    """Reads the item, or writes it, as a user or else as the app."""
    path, body = f"/store/items?key=k&namespace={namespace}", None
    if value:
        path, body = "/store/items", {"namespace": namespace.split("."), "key": "k", "value": value}
    method = "PUT" if value else "GET"
    if user:
        reply = site.request(method, path, json=body, headers=user)
    else:
        reply = site.as_app(method, path, body)
    assert reply.is_success, reply.text
    return not value and reply.json() and reply.json()["value"]["by"]


def test_what_the_app_writes_under_a_users_name_is_for_their_runs_and_erased_with_them(serve):
    site, impostor = serve(), {"Authorization": "Bearer notes"}

    async def recall(state, config, runtime):
        found = await runtime.store.asearch(())
        by_client = (await get_client().store.search_items([]))["items"]
        assert [each.value for each in found] == [each["value"] for each in by_client]
        if state["writes"]:
            await runtime.store.aput(("notes", config["configurable"]["user_id"]), "k", {"by": "r"})
        return {"found": sorted(f"{'.'.join(e.namespace)} {e.value['by']}" for e in found)}

    def run(user, *, by_app=False, writes=False):
        path = f"/threads/{site.thread_of(user)}/runs"
        body = {"assistant_id": "factory", "input": {"writes": writes}}
        made = (
            site.as_app("POST", path, body) if by_app else site.post(path, json=body, headers=user)
        )
        job = run_here(made.json()["run_id"])
        assert job.status == "completed", job.error_message
        return job.output["found"]

    site.module.factory = StateGraph(dict).add_node(recall).set_entry_point("recall")
    for namespace in ("notes.ann", "ann.plan", "notes.bob", "settings"):  # No user is known yet.
        item_of(site, namespace, by="app")

    assert run(ANN) == run(ANN, by_app=True, writes=True) == ["ann.plan app", "notes.ann app"]
    assert run(ANN) == ["ann.plan app", "notes.ann r"]
    assert run(BOB) == ["notes.bob app"]
    assert item_of(site, "notes.ann", ANN) == item_of(site, "notes.ann") == "r"
    assert item_of(site, "settings", {"Authorization": "Bearer settings"}) is None

    @site.module.auth.on.store
    async def own_namespace(ctx, value):
        assert ctx.user.identity in value["namespace"] or ctx.action == "search"

    assert item_of(site, "ann.plan", ANN) == "app"
    assert erase_app_user(identity="ann", caller=SYSTEM, shared="erase").store_items == 2
    assert run(impostor) == []
    assert item_of(site, "notes.bob", impostor) is None
    assert sorted(StoreItem.objects.values_list("namespace", flat=True)) == [
        "notes.bob.",
        "settings.",
    ]


@pytest.mark.parametrize(
    ("extent", "left"), [("repeats", {"profile.", "rewritten."}), ("all", {"rewritten."})]
)
def test_a_jobs_items_are_erased_with_it_but_older_ones_only_by_choice(
    serve, admin_client, extent, left
):
    async def remember(state, runtime):
        for name in ("by_store", "rewritten", "profile"):
            await runtime.store.aput((name,), "k", {"by": "run"})
        await get_client().store.put_item(["by_client"], "k", {"by": "run"})

    site = serve()
    site.module.factory = StateGraph(dict).add_node(remember).set_entry_point("remember")
    item_of(site, "profile", ANN, by="ann")
    made = site.post("/runs", json={"assistant_id": "factory", "input": {}}, headers=ANN)
    page = f"/admin/jobs/job/{run_here(made.json()['run_id']).pk}/delete/"
    item_of(site, "rewritten", ANN, by="ann")
    assert "2 store items" in admin_client.get(page).text

    admin_client.post(page, {"extent": extent})

    assert set(StoreItem.objects.values_list("namespace", flat=True)) == left


def test_a_user_neither_catches_nor_forges_an_item_by_putting_one_at_its_address(serve):
    site = serve()
    site.thread_of(ANN)

    for user in (BOB, {"Authorization": "Bearer tokens"}):
        item_of(site, "tokens.ann", user, by="early")
        item_of(site, "tokens.ann", by="app")
        assert item_of(site, "tokens.ann", user) == "early"
        item_of(site, "tokens.ann", user, by="late")
        assert item_of(site, "tokens.ann") == "app"


def test_a_relative_webhook_reaches_the_app_as_the_runs_user_if_allowed(serve, project):
    async def done(request):
        told.append((request.user.identity, request.url.query, (await request.json())["status"]))
        return PlainTextResponse("")

    def start(address):
        body = {"assistant_id": "reach", "input": {"url": site.url}, "webhook": address}
        return site.post("/runs", json=body, headers=ANN)

    allowed = {"webhooks": {"url": {"disable_loopback": False}}, "enable_custom_route_auth": True}
    site, told = serve(Route("/done", done, methods=["POST"]), http=allowed), []

    run_here(start("/done?a=b").json()["run_id"])
    registry["run_webhook"]().send(Message.objects.get())

    assert told == [("ann", "a=b", "success")]
    for address in ("//127.0.0.1/done", "done", "/do\nne"):
        assert "http:// or https://" in start(address).text
    project(site.module.app)
    assert "disable_loopback" in start("/done").text


def test_a_task_with_an_empty_context_still_works_for_its_job(serve, openai_server):
    site = serve()
    anns, _ = site.thread_of(ANN), site.thread_of(BOB)

    async def name_the_thread():
        await ChatOpenAI(model="gpt-4o").ainvoke("A title?")
        return await threads_in_reach({"url": site.url})

    async def node(state):
        return await asyncio.create_task(name_the_thread(), context=Context())

    site.module.factory = StateGraph(dict).add_node(node).set_entry_point("node")
    body = {"assistant_id": "factory", "input": {"a": 1}}
    job = run_here(site.post(f"/threads/{anns}/runs", json=body, headers=ANN).json()["run_id"])

    assert job.output == {"in process": [anns], "by url": [anns]}
    assert job.running_cost_usd > 0
    assert not OutsideSpend.objects.exists()


@pytest.mark.parametrize("langsmith_key", ["", "lsv2_key"])
def test_the_token_goes_only_to_this_server_and_only_for_the_app(
    serve, loopback, monkeypatch, langsmith_key
):
    monkeypatch.setenv("LANGSMITH_API_KEY", langsmith_key)
    site = serve()
    anns, _ = site.thread_of(ANN), site.thread_of(BOB)

    def search(**client):
        return site.as_app("POST", "/threads/search", {}, **{"url": site.url} | client)

    assert len(search(url=site.url.replace("127.0.0.1", "localhost")).json()) == 2
    assert [each["thread_id"] for each in search(headers=ANN).json()] == [anns]
    assert search(api_key=None).status_code == search(headers={"Cookie": "a=b"}).status_code == 401
    monkeypatch.setenv("LANGSMITH_API_KEY_PROD", "lsv2_prod")
    assert [search(api_key=key).status_code for key in ("lsv2_prod", "lsv2_else")] == [200, 401]
    search(url=loopback.url)
    assert loopback.requests[0].headers.get("x-api-key", "") == langsmith_key
    assert os.environ["LANGSMITH_API_KEY"] == langsmith_key
    inherited = {"x-api-key": os.environ["LANGGRAPH_API_KEY"]}
    address = f"http://127.0.0.1:{site.base_url.port}/threads/search"
    with pytest.raises(HTTPError, match="401"):  # As a subprocess would send it.
        urlopen(Request(address, b"{}", inherited))
    monkeypatch.setattr(own_address, "TOKEN_SECONDS", -1)
    assert search().status_code == 401


def test_an_app_that_cannot_be_served_is_named_with_the_cause(project, run):
    project(object())
    with pytest.raises(ManifestError, match="must be a Starlette or FastAPI app"):
        load_app()

    @asynccontextmanager
    async def lifespan(app):
        raise ValueError("No database")
        yield

    module = project(Starlette(lifespan=lifespan))
    assert 'http.app" failed to start: ValueError: No database' in run("reach").error_message

    module.app = Starlette()
    assert start_app().result(30) == {}


@pytest.mark.slow
def test_under_serve_streams_pass_as_they_come_and_a_graph_sees_the_lifespan(stack, tmp_path):
    manifest = {"graphs": {"waits": f"{web_app.__name__}:waits"}}
    manifest["http"] = {"app": f"{web_app.__name__}:app"}
    (tmp_path / "langgraph.json").write_text(json.dumps(manifest))
    stack.env |= {"AGENTOPS_GRAPHS": tmp_path / "langgraph.json", "ENDED": tmp_path / "ended"}

    failed = stack.run("serve", "--port", 0, env={"ENDED": ""}, check=False)
    assert failed.returncode == 1
    assert 'http.app" failed to start: AssertionError: Set ENDED' in failed.stderr
    server = stack.serve()
    assert "answers GET /health. AgentOps's own is at /agentops/health." in server.output

    for path in ("/runs/stream", "/relayed"):
        gate = tmp_path / path.replace("/", "-")
        body = {"assistant_id": "waits", "input": {"gate": str(gate)}, "stream_mode": "custom"}
        with stack.api.stream("POST", path, json=body) as reply:
            assert reply.headers["X-Wrapped"]
            lines = reply.iter_lines()
            assert any("opened by the lifespan" in line for line in lines)
            gate.touch()
            assert any("passed the gate" in line for line in lines)

    body["input"]["gate"], body["on_disconnect"] = str(tmp_path / "never"), "cancel"
    for count, path in enumerate(("/runs/stream", "/relayed"), 1):
        with stack.api.stream("POST", path, json=body) as reply:
            assert any("opened by the lifespan" in line for line in reply.iter_lines())
        wait_until(lambda n=count: Job.objects.filter(status="cancelled").count() == n)

    assert server.stop() == 0
    assert (tmp_path / "ended").read_text() == "..", "in the API and in the worker"
