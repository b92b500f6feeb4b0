"""A column for a git URL, whose credentials are stored encrypted."""

import re
from typing import Any

from django.db import models

from jobs.lib.encryption import decrypt, encrypt

_PURPOSE = "git credentials"
_PLAIN = re.compile(r"\A(https?://)([^/\s]+@)")
# No URL has a space there, so this cannot be taken for one that is not encrypted yet.
_ENCRYPTED = re.compile(r"\A(https?://)encrypted (\S+) ")


class SourceField(models.CharField):
    """If the secret key has changed, the URL is read without its credentials."""

    def db_type(self, connection: Any) -> str:
        return "text"  # `max_length` is of what was typed, and encryption adds to that.

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        if isinstance(value, str):
            value = _PLAIN.sub(lambda m: f"{m[1]}encrypted {encrypt(m[2], _PURPOSE)} ", value)
        return super().get_db_prep_save(value, connection)

    def from_db_value(self, value: str | None, *query: Any) -> str | None:
        return value and _ENCRYPTED.sub(lambda m: m[1] + (decrypt(m[2], _PURPOSE) or ""), value)
