"""Tells, from a client's error, that a call was turned away or never sent, and so is free."""

import re
from collections.abc import Iterator

from jobs.lib.json_values import value_at

# By name, as each provider's SDK brings its own HTTP library.
_NEVER_SENT = re.compile(
    "ConnectError|ConnectTimeout|ConnectionRefused|EndpointConnection|NewConnection|PoolTimeout"
    "|ClientConnector|Credentials|ParamValidation|UnsupportedProtocol"
)
# Bedrock opens a stream with 200, and may then send one of these as its first event.
_STREAM_REFUSALS = {
    "validationException": 400,
    "throttlingException": 429,
    "serviceUnavailableException": 503,
}


def refusal_status(error: BaseException) -> int | None:
    """The HTTP status with which a provider turned a call away."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        statuses = (
            getattr(response, "status_code", None),
            value_at(response, "ResponseMetadata", "HTTPStatusCode"),
            _STREAM_REFUSALS.get(value_at(response, "Error", "Code")),
            *(getattr(cause, name, None) for name in ("status_code", "code")),
        )
        for status in statuses:
            if isinstance(status, int) and 400 <= status < 600:
                return status
    return None


def was_never_sent(error: BaseException) -> bool:
    return any(_NEVER_SENT.search(type(cause).__name__) for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is None:
            return
        yield error
        error = error.__cause__
