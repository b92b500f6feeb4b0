"""A threaded HTTP server on loopback, the base of every fake of another party's service."""

import contextlib
import json
import socket
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

HOST = "127.0.0.1"


@dataclass
class Request:
    method: str
    path: str
    query: dict[str, list[str]]
    headers: Message
    body: bytes
    received_at: float = field(default_factory=time.monotonic)
    status: int | None = None  # What it was answered with, once it has been.

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Response:
    """`body` is bytes, text, or an iterator of bytes that is sent in chunks; or give `json`."""

    status: int = 200
    json: object = None
    body: bytes | str | Iterable[bytes] = b""
    headers: dict[str, str] = field(default_factory=dict)


class LoopbackServer:
    """Records each request and answers it with `handle`, which a subclass overrides."""

    def __init__(self):
        self.requests: list[Request] = []
        self.delay = 0.0
        self.port = 0
        self.lock = threading.RLock()
        self._failures = deque()
        self._outage = None
        self._crashes = []
        self._released = threading.Event()
        self._released.set()
        self._stopped = threading.Event()
        self._server = None
        self._placeholder = None

    def handle(self, request: Request) -> Response:
        return Response(json={"ok": True})

    def error(self, status: int) -> Response:
        """The body of an injected failure, for a subclass to give its service's shape."""
        return Response(status, json={"error": f"injected {status}"})

    @property
    def url(self):
        return f"http://{HOST}:{self.port}"

    @property
    def accepted(self):
        """The requests that were answered with 2xx."""
        return [r for r in self.requests if r.status is not None and 200 <= r.status < 300]

    def fail(self, status, *, times=1, retry_after=None):
        """Answer the next requests with `status`; with `times=None`, all until `recover()`."""
        response = self.error(status)
        if retry_after is not None:
            response.headers["Retry-After"] = str(retry_after)
        with self.lock:
            if times is None:
                self._outage = response
            else:
                self._failures.extend([response] * times)

    def hold(self):
        """Record requests but answer none until `release()`: slowness without a timed sleep."""
        self._released.clear()

    def release(self):
        self._released.set()

    def recover(self):
        """Undo `fail`, `hold`, `delay` and `down`."""
        with self.lock:
            self._failures.clear()
            self._outage = None
        self.delay = 0.0
        self.release()
        self.up()

    def wait_for_requests(self, count=1, *, timeout=15):
        deadline = time.monotonic() + timeout
        while len(self.requests) < count:
            assert time.monotonic() < deadline, f"Got {len(self.requests)} of {count} requests."
            time.sleep(0.01)
        return list(self.requests)

    def sleep(self, seconds):
        """A wait that ends with the server, so that no thread outlives its test."""
        if seconds:
            self._stopped.wait(seconds)

    def up(self):
        """Listen, on the same port as before."""
        if self._server is None:
            self._free_port()
            self._server = _Server(self)
            self.port = self._server.server_address[1]
            threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def down(self):
        """Refuse new connections and cut the open ones."""
        if self._server is not None:
            self._server.stop()
            self._server = None
            # Bound but not listening: keeps the port from being handed to someone else.
            self._placeholder = socket.socket()
            self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with contextlib.suppress(OSError):
                self._placeholder.bind((HOST, self.port))

    def __enter__(self):
        self.up()
        return self

    def __exit__(self, *exc_info):
        self.down()
        self._free_port()
        self._stopped.set()
        self.release()
        assert not self._crashes, "The fake itself raised:\n" + self._crashes[0]

    def _free_port(self):
        if self._placeholder is not None:
            self._placeholder.close()
            self._placeholder = None

    def _answer(self, request):
        with self.lock:
            self.requests.append(request)
            failure = self._failures.popleft() if self._failures else self._outage
        self._released.wait()
        self.sleep(self.delay)
        try:
            response = failure or self.handle(request)
        except Exception:
            self._crashes.append(traceback.format_exc())
            response = self.error(500)
        request.status = response.status
        return response


class _Server(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self, fake):
        self.fake = fake
        self.connections = set()
        super().__init__((HOST, fake.port), _Handler)

    def server_bind(self):
        # The inherited method also looks up the host's name, which can take seconds.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)
        self.server_address = self.socket.getsockname()

    def process_request(self, request, client_address):
        self.connections.add(request)
        super().process_request(request, client_address)

    def close_request(self, request):
        self.connections.discard(request)
        super().close_request(request)

    def stop(self):
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        # Clients time out and get killed on purpose.
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, *args):
        pass

    def respond(self):
        target = urlsplit(self.path)
        request = Request(
            self.command, target.path, parse_qs(target.query), self.headers, self.read_body()
        )
        self.write(self.server.fake._answer(request))

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = respond

    def read_body(self):
        if self.headers.get("Transfer-Encoding", "").lower() != "chunked":
            return self.read_exactly(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while size := int(self.rfile.readline().strip() or b"0", 16):
            chunks.append(self.read_exactly(size))
            self.rfile.readline()
        self.rfile.readline()
        return b"".join(chunks)

    def read_exactly(self, size):
        data = self.rfile.read(size)
        if len(data) < size:
            raise ConnectionResetError
        return data

    def write(self, response):
        body, headers = response.body, dict(response.headers)
        if response.json is not None:
            body = json.dumps(response.json)
            headers.setdefault("Content-Type", "application/json")
        if isinstance(body, str):
            body = body.encode()
        if isinstance(body, bytes):
            headers["Content-Length"] = str(len(body))
        else:
            headers["Transfer-Encoding"] = "chunked"

        self.send_response(response.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if isinstance(body, bytes):
            self.wfile.write(body)
            return
        for chunk in filter(None, body):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        self.wfile.write(b"0\r\n\r\n")
