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
