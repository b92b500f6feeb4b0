"""The servers of one data folder: started by their first user, stopped by their last."""

import atexit
import fcntl
import hashlib
import os
import re
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO

from django.conf import settings

from .postgres import Postgres
from .server import EmbeddedServerError, Server, try_lock
from .valkey import Valkey

# A socket's path holds about 100 bytes, and has to pass through URLs and option lists.
FIT_FOR_SOCKETS = re.compile(r"[A-Za-z0-9_./-]{1,80}")


class EmbeddedServers:
    """Each user holds a shared lock, which the kernel takes back even after `kill -9`."""

    def __init__(
        self, *, home: Path, postgres: bool = True, valkey: bool = True, fsync: bool = True
    ) -> None:
        self.home = home
        self.sockets = _socket_folder(home)
        self.postgres = Postgres(home=home, sockets=self.sockets, fsync=fsync)
        self.valkey = Valkey(home=home, sockets=self.sockets)
        self._wanted: list[Server] = [self.postgres] * postgres + [self.valkey] * valkey
        self._membership: IO[str] | None = None
        self._member_pid: int | None = None
        self._thread_lock = threading.Lock()

    def attach(self) -> None:
        """Have the servers run until this process ends or detaches. Repeating it is free."""
        if self._member_pid or not self._wanted:
            return
        with self._thread_lock:
            if self._member_pid:
                return
            if self._membership is None:
                self._membership = (self.home / "users.lock").open("a")
                atexit.register(self.detach)
            with self._in_control():
                fcntl.flock(self._membership, fcntl.LOCK_SH)
                self._start(self._wanted)
            self._member_pid = os.getpid()

    def revive(self) -> list[str]:
        """Start the servers that have died since `attach`, and return their names."""
        if not self._wanted:
            return []
        with self._in_control():
            dead = [each for each in self._wanted if self._membership and not each.is_running()]
            if dead:
                self._start(dead)
        return [server.name for server in dead]

    def detach(self) -> None:
        """Stop the servers, unless another process still uses them."""
        forked = self._member_pid not in (None, os.getpid())
        if self._membership is None or forked or not self.home.exists():
            return
        membership, self._membership = self._membership, None
        with self._in_control(), membership:
            if try_lock(membership):
                self.valkey.stop()
                self.postgres.stop()
                with suppress(OSError):
                    self.sockets.rmdir()

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        with (self.home / "control.lock").open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _start(self, servers: list[Server]) -> None:
        self.sockets.mkdir(mode=0o700, exist_ok=True)
        found = self.sockets.lstat()
        if found.st_uid != os.geteuid() or not stat.S_ISDIR(found.st_mode):
            raise EmbeddedServerError(
                f"{self.sockets} is not a folder of this user's, so no socket is safe there."
            )
        self.sockets.chmod(0o700)
        for server in servers:
            server.start()


@cache
def configured_servers() -> EmbeddedServers:
    return EmbeddedServers(**settings.AGENTOPS_EMBEDDED)


def _socket_folder(home: Path) -> Path:
    if FIT_FOR_SOCKETS.fullmatch(str(home / "sockets")):
        return home / "sockets"
    # Not TMPDIR: every process must come to the same place, whatever its environment.
    digest = hashlib.sha256(os.fsencode(home)).hexdigest()[:16]
    return Path(f"/tmp/agentops-{os.geteuid()}-{digest}")
