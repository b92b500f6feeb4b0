"""Keeps the webhook's secret out of the access logs, which show each request's query."""

import logging
import re

# On any path, since a mistyped address carries the secret too.
_SECRET = re.compile(r"(?i)([?&]secret=)\S*")


def install() -> None:
    for name in ("uvicorn.access", "django.server"):
        logging.getLogger(name).addFilter(_hide_secret)


def _hide_secret(record: logging.LogRecord) -> bool:
    if isinstance(record.args, tuple):
        record.args = tuple(
            _SECRET.sub(r"\1[secret]", each) if isinstance(each, str) else each
            for each in record.args
        )
    return True
