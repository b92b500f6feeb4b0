from itertools import count
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from django.db import connection

from jobs.lib import allocator
from jobs.lib.plain_connections import checkpoint_pool


@pytest.mark.parametrize(("after_collecting", "is_replaced"), [(0, False), (100, True)])
def test_connections_are_replaced_only_if_memory_stays_high(
    transactional_db, monkeypatch, after_collecting, is_replaced
):
    sizes = [SimpleNamespace(rss=each << 20) for each in (0, 100, *[after_collecting] * 2)]
    monkeypatch.setattr(allocator.psutil.Process, "memory_info", Mock(side_effect=sizes))
    monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("other", ""))
    connection.close()
    with connection.pool.connection() as orms, checkpoint_pool().connection() as checkpoints:
        pass

    allocator.return_memory_until(Mock(wait=Mock(side_effect=[False, True])))

    assert (orms.closed, checkpoints.closed) == (is_replaced, is_replaced)


def test_a_long_collection_is_followed_by_a_longer_rest(monkeypatch):
    sizes = (SimpleNamespace(rss=each << 30) for each in count(0, -1))
    monkeypatch.setattr(allocator.psutil.Process, "memory_info", Mock(side_effect=sizes))
    monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("other", ""))
    monkeypatch.setattr(allocator, "gc", collector := Mock())
    monkeypatch.setattr(allocator.time, "thread_time", lambda: 3 * collector.collect.call_count)
    wait = Mock(side_effect=[False, True])

    allocator.return_memory_until(Mock(wait=wait))

    assert [each.args for each in wait.call_args_list] == [(1,), (30,)]
