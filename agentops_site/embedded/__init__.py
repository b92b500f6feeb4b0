"""PostgreSQL and Valkey from wheels, for when no DATABASE_URL or REDIS_URL is given."""

from .group import EmbeddedServers, configured_servers
from .server import EmbeddedServerError

__all__ = ["EmbeddedServerError", "EmbeddedServers", "configured_servers"]
