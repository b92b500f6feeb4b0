"""Gives the memory that large requests and jobs have used back to the system."""

import ctypes
import gc
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from jobs.lib.db import reconnect_pools

CHECK_SECONDS = 1
CHANGE_BYTES = 32 * 1024 * 1024
# A collection stops every thread, for seconds if a graph holds millions of objects.
MOST_SHARE_OF_TIME = 0.1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@contextmanager
def returning_memory() -> Iterator[None]:
    ended = threading.Event()
    threading.Thread(target=return_memory_until, args=[ended], name="memory", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def return_memory_until(stopping: threading.Event) -> None:
    """Requests and LangGraph's runs are in reference cycles, which only the collector frees.

    Python times that by the number of objects, and a picture is only one.
    """
    libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    if libc:
        # Once glibc has seen large blocks, it would keep up to 64 MB of freed ones for each thread.
        libc.mallopt(_M_MMAP_THRESHOLD, 1024 * 1024)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * 1024 * 1024)
    process = psutil.Process()

    def resident() -> int:
        return process.memory_info().rss

    lowest = settled = resident()
    has_changed, spent = False, 0.0
    while not stopping.wait(max(CHECK_SECONDS, spent / MOST_SHARE_OF_TIME)):
        began = time.thread_time()
        # A fall counts too, and each change is followed up, since its requests were still at work.
        had_changed, has_changed = has_changed, abs(resident() - settled) > CHANGE_BYTES
        if has_changed or had_changed:
            gc.collect()
            if libc:
                libc.malloc_trim(0)
            if resident() > lowest + CHANGE_BYTES:
                # libpq never shrinks a connection's buffers, which have held its largest values.
                reconnect_pools()
            settled = resident()
        spent = time.thread_time() - began
