"""A column for a git URL, whose credentials are stored encrypted."""

import re
from typing import Any

from django.db import models

from jobs.lib.encryption import decrypt, encrypt

_PURPOSE = "git credentials"
_PLAIN = re.compile(r"\A(https?://)([^/\s]+@)")
# No URL has a space there, so this cannot be taken for one that is not encrypted yet.
_ENCRYPTED = re.compile(r"\A(https?://)encrypted (\S+) ")


class LockedSource(str):
    """A URL without its credentials, which another secret key has encrypted."""

    stored: str


class SourceField(models.CharField):
    def db_type(self, connection: Any) -> str:
        return "text"  # `max_length` is of what was typed, and encryption adds to that.

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        if isinstance(value, LockedSource):  # The right key may come back.
            value = value.stored
        elif isinstance(value, str):
            value = _PLAIN.sub(lambda m: f"{m[1]}encrypted {encrypt(m[2], _PURPOSE)} ", value)
        return super().get_db_prep_save(value, connection)

    def from_db_value(self, value: str | None, *query: Any) -> str | None:
        if not (value and (found := _ENCRYPTED.match(value))):
            return value
        credentials, rest = decrypt(found[2], _PURPOSE), value[found.end() :]
        if credentials is not None:
            return f"{found[1]}{credentials}{rest}"
        locked = LockedSource(found[1] + rest)
        locked.stored = value
        return locked
