"""The HTTP server, which also watches over the child processes and the embedded servers."""

import asyncio
import logging
import resource
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

import uvicorn
from django.conf import settings

from agentops_site.embedded import configured_servers
from agentops_site.home import store_address
from agentops_site.web.application import Application
from jobs.lib.allocator import returning_memory

from .children import Child, stop
from .http import BoundedProtocol

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.25
REQUEST_GRACE_SECONDS = 5
REVIVE_RETRY_SECONDS = 5
# Longer than clients and proxies keep an idle connection, so they never reuse one as it closes.
KEEP_ALIVE_SECONDS = 75
MAX_OPEN_FILES = 65_536


def allow_more_open_files() -> None:
    """Each open stream is a file, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):  # macOS may allow less than its hard limit says.
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Server(uvicorn.Server):
    def __init__(
        self, *, children: list[Child], on_ready: Callable[[], None], custom_app: Any = None
    ) -> None:
        from agentops_site.web.custom_app import WithCustomApp  # It imports LangGraph, slowly.

        self._application = Application()
        self._with_app = WithCustomApp(custom_app, self._application) if custom_app else None
        self._children = children
        self._on_ready = on_ready
        self._stopping = threading.Event()
        super().__init__(
            uvicorn.Config(
                self._with_app or self._application,
                loop="uvloop",
                http=BoundedProtocol,
                ws="auto" if custom_app else "none",
                ws_max_size=settings.AGENTOPS_MAX_BODY_BYTES,
                lifespan="off",
                log_config=None,
                access_log=logger.isEnabledFor(logging.INFO),
                forwarded_allow_ips=settings.FORWARDED_ALLOW_IPS,
                server_header=False,
                timeout_keep_alive=KEEP_ALIVE_SECONDS,
                timeout_graceful_shutdown=REQUEST_GRACE_SECONDS,
            )
        )

    def serve_until_stopped(self, listener: socket.socket) -> None:
        allow_more_open_files()
        store_address(settings.AGENTOPS_HOME, settings.AGENTOPS_PUBLIC_URL)
        # uvicorn's own handlers cover only the time in which it serves, not the drain.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self.handle_exit)
        supervisor = threading.Thread(target=self._supervise, name="supervisor")
        supervisor.start()
        threading.Thread(target=self._revive_servers, name="reviver", daemon=True).start()
        try:
            with returning_memory():
                self.run(sockets=[listener])
        finally:
            self._stopping.set()
            supervisor.join()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.force_exit = self.force_exit or (self.should_exit and sig == signal.SIGINT)
        self.should_exit = True

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self._with_app:
            await self._with_app.start(is_given_up=lambda: self.should_exit)
        await asyncio.to_thread(self._on_ready)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._stopping.set()
        self._application.end_streams()
        await super().shutdown(sockets)
        if self._with_app:
            await self._with_app.stop()

    def _supervise(self) -> None:
        while not self._stopping.is_set():
            for child in self._children:
                try:
                    child.keep_running()
                except OSError:
                    logger.exception("Cannot start the %s.", child.arguments[0])
            self._stopping.wait(TICK_SECONDS)
        stop(self._children, is_impatient=lambda: self.force_exit)

    def _revive_servers(self) -> None:
        while not self._stopping.wait(1):
            try:
                for name in configured_servers().revive():
                    logger.warning("Embedded %s had stopped, and was started again.", name)
            except Exception as error:
                logger.error("%s", error)
                self._stopping.wait(REVIVE_RETRY_SECONDS)
