"""Bounds what uvicorn does not: a request's head, and the wait for a client that stops reading."""

import asyncio
import fcntl
import json
import sys
import termios
from contextlib import suppress
from http import HTTPStatus

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from agentops_site.web import application
from jobs.http import error_body

MOST_HEAD_BYTES = 64 * 1024
_TOO_LARGE = f"A request's address and headers may hold {MOST_HEAD_BYTES} bytes together."


class BoundedProtocol(HttpToolsProtocol):
    # What has arrived while the parser handed on nothing, so trailers are bounded too.
    _held = 0
    _stall_check: asyncio.TimerHandle | None = None

    def data_received(self, data: bytes) -> None:
        while data and not self.transport.is_closing():
            if self._held >= MOST_HEAD_BYTES:
                return self._refuse()
            room = MOST_HEAD_BYTES - self._held
            part, data = data[:room], data[room:]
            self._held += len(part)
            super().data_received(part)

    def on_headers_complete(self) -> None:
        self._held = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._held = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._held = 0
        super().on_message_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._check_progress()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._end_checks()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._end_checks()

    def _check_progress(self, unsent_before: int | None = None) -> None:
        """A slow client may take as long as it needs, if it takes something in each period."""
        if (unsent := self._unsent_bytes()) == unsent_before:
            return self.transport.abort()
        period = application.STALL_SECONDS
        self._stall_check = self.loop.call_later(period, self._check_progress, unsent)

    def _unsent_bytes(self) -> int:
        """With the socket's: Linux holds megabytes, and takes no more until a third has gone."""
        queued = bytearray(4)
        with suppress(OSError):  # Only Linux tells.
            fcntl.ioctl(self.transport.get_extra_info("socket"), termios.TIOCOUTQ, queued)
        return self.transport.get_write_buffer_size() + int.from_bytes(queued, sys.byteorder)

    def _end_checks(self) -> None:
        if self._stall_check:
            self._stall_check.cancel()

    def _refuse(self) -> None:
        """In the shapes of both APIs, since the path may not have been read."""
        status = HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
        body = json.dumps(error_body("headers_too_large", _TOO_LARGE) | {"detail": _TOO_LARGE})
        head = f"HTTP/1.1 {status.value} {status.phrase}\r\ncontent-type: application/json\r\n"
        head += f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
        self.transport.write(f"{head}{body}".encode())
        self.transport.close()
