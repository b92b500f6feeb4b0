"""PostgreSQL and Redis, embedded or external."""

import os
from typing import Any
from urllib.parse import parse_qsl, urlencode

from redis.connection import parse_url

from agentops_site.embedded import EmbeddedServers
from agentops_site.settings.base import AGENTOPS_HOME, env

_database_url = env.str("DATABASE_URL", default="").strip()
_redis_url = env.str("REDIS_URL", default="").strip()
AGENTOPS_EMBEDDED = {
    "home": AGENTOPS_HOME,
    "postgres": not _database_url,
    "valkey": not _redis_url,
    "fsync": env.bool("AGENTOPS_EMBEDDED_FSYNC", default=True),
}
_embedded = EmbeddedServers(home=AGENTOPS_HOME)

if _database_url and not _database_url.startswith(("postgres://", "postgresql://")):
    raise env.refusal("DATABASE_URL", "must look like postgresql://user:password@host/name")
if _redis_url and not _redis_url.startswith(("redis://", "rediss://", "unix://")):
    raise env.refusal("REDIS_URL", "must start with redis://, rediss:// or unix://")

# The parsers' own messages would quote part of the password.
_UNREADABLE = "cannot be read. Check its port, and percent-encode its password"
try:
    parse_url(_redis_url or _embedded.valkey.url)
except ValueError:
    raise env.refusal("REDIS_URL", _UNREADABLE) from None
try:
    _database = env.db_url_config(_database_url or _embedded.postgres.url)
except ValueError:
    raise env.refusal("DATABASE_URL", _UNREADABLE) from None
_database["HOST"] = _database.get("OPTIONS", {}).pop("host", _database["HOST"])
_database["ENGINE"] = "agentops_site.database"
_database["OPTIONS"] = {
    "connect_timeout": 5,
    # After a failover or a network cut, the other end may vanish without a word.
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "tcp_user_timeout": 15_000,
    **_database.get("OPTIONS", {}),
    # Only for `jobs.lib.prepared` and plain connections: the ORM's own cursors never prepare.
    "prepare_threshold": 0,
    "pool": {
        "min_size": 1,
        "max_size": env.at_least(4, "AGENTOPS_DATABASE_POOL_SIZE", default=12),
        "timeout": 60,
        "max_idle": 60,
        # The pool doubles its pause between attempts; starting over keeps the pause short.
        "reconnect_timeout": 3,
    },
}
# libpq fills in what is missing from the environment, which by then may hold a graph's PGPORT.
if "service" not in _database["OPTIONS"] and "PGSERVICE" not in os.environ:
    _port = _database["OPTIONS"].pop("port", None) or os.environ.get("PGPORT", "5432")
    _database["PORT"] = _database["PORT"] or _port
    for _option in ("hostaddr", "options"):
        _database["OPTIONS"].setdefault(_option, os.environ.get(f"PG{_option.upper()}", ""))
DATABASES = {"default": _database}

# django-rq passes on nothing but the URL, so the timeouts go there.
_redis_address, _, _redis_query = (_redis_url or _embedded.valkey.url).partition("?")
_redis_options = {"socket_connect_timeout": 2, "socket_timeout": 5, **dict(parse_qsl(_redis_query))}
REDIS_URL = f"{_redis_address}?{urlencode(_redis_options)}"
RQ_QUEUES: dict[str, dict[str, Any]] = {
    lane: {"URL": REDIS_URL, "SERIALIZER": "rq.serializers.JSONSerializer"}
    for lane in ("default", "backlog", "evals")
}
