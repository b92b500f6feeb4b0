"""The HTTP server, over a real socket."""

import asyncio
import io
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import httpx
import pytest
import uvicorn
from django.http import FileResponse, HttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from langgraph_sdk import Auth

from agentops_site.serving.http import MOST_HEAD_BYTES, BoundedProtocol
from agentops_site.web import application, live
from agentops_site.web.application import Application
from jobs.agent_server import base
from jobs.http import LiveBody, live_response
from jobs.lib import backlog
from jobs.long_replies import PART_BYTES, long_json
from tests.support.waiting import wait_until

pytestmark = pytest.mark.urls(__name__)

LIMIT = 1000


def events(request):
    async def stream():
        yield b"data: first\n\n"
        await asyncio.Event().wait()

    return live_response(request, LiveBody(stream(), b": waiting\n\n", 15), "text/event-stream")


class SignedInEvents(base.ProtocolView):
    section = "runs"

    def get(self, request):
        return events(request)


made = []
# More than the sockets' buffers take.
LARGE = 12 * 1024 * 1024


def long_list(request):
    def items():
        for number in range(40):
            if str(number) == request.GET.get("fails_at"):
                raise RuntimeError("Broken.")
            made.append(number)
            yield "x" * PART_BYTES

    made.clear()
    return long_json(request, items())


def one_large_item(request):
    return long_json(request, (each for each in ["x" * 4 * LARGE]))


gate = threading.Event()


@csrf_exempt
def slow_view(request):
    made.append(len(request.body))
    gate.wait(30)
    return HttpResponse("done")


urlpatterns = [
    path("item", one_large_item),
    path("slow", slow_view),
    path("long", long_list),
    path("whole", csrf_exempt(lambda request: HttpResponse(bytes(LARGE)))),
    path("file", lambda request: FileResponse(io.BytesIO(bytes(LARGE)))),
    path("echo", csrf_exempt(lambda request: HttpResponse(request.body))),
    path("x/events", csrf_exempt(events)),
    path("signed-in/events", SignedInEvents.as_view()),
]


@pytest.fixture
def http(settings):
    settings.AGENTOPS_MAX_BODY_BYTES = LIMIT
    settings.AGENTOPS_HTTP_THREADS = 1
    app, loop = Application(), asyncio.new_event_loop()
    options = {"http": BoundedProtocol, "lifespan": "off", "ws": "none", "log_config": None}
    server = uvicorn.Server(uvicorn.Config(app, **options))
    listener = socket.create_server(("127.0.0.1", 0))
    thread = threading.Thread(target=loop.run_until_complete, args=[server.serve([listener])])
    thread.start()
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    with httpx.Client(base_url=url, timeout=30) as client:
        client.end_streams = lambda: loop.call_soon_threadsafe(app.end_streams)
        client.connections = server.server_state.connections
        yield client
    server.should_exit = True
    thread.join()
    loop.close()


@hypothesis_settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(sizes=st.lists(st.sampled_from([1, 499, 500, 5000]), max_size=4), chunked=st.booleans())
def test_body_arrives_whole_up_to_the_limit_however_it_is_sent(http, sizes, chunked):
    chunks = [bytes([index]) * size for index, size in enumerate(sizes)]

    response = http.post("/echo", content=iter(chunks) if chunked else b"".join(chunks))

    if sum(sizes) <= LIMIT:
        assert response.content == b"".join(chunks)
    else:
        assert response.status_code == 413
        assert f"{LIMIT} bytes" in response.json()["error"]["message"]


def test_declared_size_is_refused_before_the_body_is_sent(http):
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=30) as sender:
        sender.sendall(b"POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1001\r\n\r\n")

        assert sender.recv(100).startswith(b"HTTP/1.1 413")


def test_unfinished_upload_holds_no_thread(http):
    with socket.create_connection(("127.0.0.1", http.base_url.port)) as sender:
        sender.sendall(b"POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")

        assert http.post("/echo", content=b"next").text == "next"


def test_open_stream_holds_no_thread_and_ends_cleanly_at_shutdown(http):
    with http.stream("GET", "/x/events/") as response:
        lines = response.iter_lines()
        assert next(lines) == "data: first"
        assert http.post("/echo", content=b"next").text == "next"

        http.end_streams()

        assert list(lines) == [""]


ADA = {"identity": "ada", "permissions": ["read"]}


@pytest.mark.parametrize(
    "last", [Auth.exceptions.HTTPException(401), ADA | {"identity": "bo"}, {"identity": "ada"}]
)
def test_an_app_users_stream_ends_once_the_app_would_no_longer_let_them_in(http, monkeypatch, last):
    harmless = [ADA, ConnectionError(), Auth.exceptions.HTTPException(503), ADA | {"plan": "new"}]
    auth, answers = Auth(), [ADA, *harmless, last]

    @auth.authenticate
    async def authenticate(authorization):
        assert authorization == "Bearer ada"
        if isinstance(answer := answers.pop(0), Exception):
            raise answer
        return answer

    monkeypatch.setattr(base, "app_auth", lambda: auth)
    monkeypatch.setattr(live, "SIGN_IN_CHECK_SECONDS", 0.01)

    with http.stream("GET", "/signed-in/events", headers={"Authorization": "Bearer ada"}) as stream:
        lines = list(islice(stream.iter_lines(), 3))  # A third would be a keep-alive.

    assert (lines, answers) == (["data: first", ""], [])


def test_a_head_is_bounded_for_each_request_and_a_body_does_not_count(http, settings):
    settings.AGENTOPS_MAX_BODY_BYTES = 10 * MOST_HEAD_BYTES
    body, text = b"b" * 5 * MOST_HEAD_BYTES, "a" * (MOST_HEAD_BYTES - 500)

    for _ in range(3):  # On one connection.
        assert http.post("/echo", content=body, headers={"Cookie": text}).content == body
    refused = http.get(f"/echo?{text[:1000]}", headers={"Cookie": text})

    assert refused.status_code == 431 and str(MOST_HEAD_BYTES) in refused.json()["detail"]


def test_a_long_reply_waits_for_its_client_and_holds_no_view_thread(http):
    with http.stream("GET", "/long") as slow:
        assert http.post("/echo", content=b"hi").content == b"hi"
        assert len(made) < 20
        slow.read()

    assert slow.json() == ["x" * PART_BYTES] * 40


def test_a_long_reply_that_fails_midway_is_broken_off(http):
    with pytest.raises(httpx.RemoteProtocolError, match="incomplete"):
        http.get("/long?fails_at=3")

    assert made == [0, 1, 2]


@pytest.mark.parametrize("route", ["/long", "/whole"])
def test_a_client_that_stops_reading_is_dropped(http, monkeypatch, route):
    monkeypatch.setattr(application, "STALL_SECONDS", 0.1)

    with http.stream("GET", route) as stalled:
        wait_until(lambda: not http.connections)
        with pytest.raises(httpx.TransportError):
            stalled.read()


def test_a_slow_reader_is_kept_for_longer_than_a_stalled_one(http, monkeypatch):
    monkeypatch.setattr(application, "STALL_SECONDS", 1)
    size = 0

    with http.stream("GET", "/whole") as slow:
        for part in slow.iter_bytes(64 * 1024):
            # So slowly, at first, that the system's buffer takes nothing more from the server.
            if (size := size + len(part)) < 1024 * 1024:
                time.sleep(0.15)

    assert size == LARGE


def test_a_stalled_download_holds_no_view_thread(http):
    with http.stream("GET", "/file"):
        assert http.post("/echo", content=b"hi").content == b"hi"


def test_an_upload_that_stops_is_refused_and_closed(http, monkeypatch):
    monkeypatch.setattr(application, "STALL_SECONDS", 0.1)

    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=30) as sender:
        sender.sendall(b"POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")

        assert sender.makefile("rb").read().startswith(b"HTTP/1.1 408")


@pytest.fixture
def crowded(http, settings, monkeypatch):
    """There is room for one large body or reply, beside the one that asks for room."""
    settings.AGENTOPS_MAX_BODY_BYTES = settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 2 * LARGE
    monkeypatch.setattr(backlog, "MOST_BYTES", LARGE * 3 // 2)
    yield http
    wait_until(lambda: not held_bytes())


def held_bytes():
    return sum(share._size for shares in [*backlog._shares.values()] for share in [*shares])


@pytest.mark.parametrize(("route", "size"), [("/whole", LARGE), ("/item", 4 * LARGE + 4)])
def test_the_oldest_unread_reply_makes_room_and_the_newest_stays_whole(crowded, route, size):
    with ExitStack() as stack:
        oldest, *_, newest = (stack.enter_context(crowded.stream("GET", route)) for _ in range(3))

        assert len(newest.read()) == size
        with pytest.raises(httpx.TransportError):
            oldest.read()


@pytest.mark.parametrize("body", [bytes(2 * LARGE), b"0," * (LARGE // 50)], ids=["large", "dense"])
def test_a_waiting_stream_counts_for_its_request_and_a_small_one_stays(crowded, body):
    with (
        crowded.stream("GET", "/x/events") as small,
        crowded.stream("POST", "/x/events", content=body) as large,
    ):
        assert len(crowded.get("/whole").content) == LARGE

        with pytest.raises(httpx.RemoteProtocolError):  # Broken off, so its client comes back.
            large.read()
        crowded.end_streams()
        assert small.read() == b"data: first\n\n"


def test_a_plain_reply_does_not_count_for_the_values_that_its_view_has_parsed(crowded):
    with crowded.stream("POST", "/whole", content=b"0," * (LARGE // 50)) as first:
        assert len(crowded.get("/whole").content) == LARGE

        assert len(first.read()) == LARGE


def test_an_unfinished_upload_makes_room(crowded):
    head = b"POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % (2 * LARGE)

    with socket.create_connection(("127.0.0.1", crowded.base_url.port), timeout=30) as sender:
        sender.sendall(head + bytes(2 * LARGE - 1))
        wait_until(lambda: held_bytes() > backlog.MOST_BYTES)

        assert len(crowded.post("/echo", content=bytes(LARGE)).content) == LARGE
        assert sender.recv(100).startswith(b"HTTP/1.1 503")


def test_a_request_in_its_view_is_answered_and_a_new_large_one_is_refused(crowded):
    made.clear()
    gate.clear()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(crowded.post, "/slow", content=bytes(2 * LARGE))
        wait_until(lambda: made)
        refused = crowded.post("/slow", content=bytes(LARGE))
        gate.set()

    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "5")
    assert "MiB of other requests" in refused.json()["error"]["message"]
    assert (first.result().text, made) == ("done", [2 * LARGE])
