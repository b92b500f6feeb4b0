"""An error's message and traceback, in a form that is safe to store."""

import traceback

from django.conf import settings

from jobs.lib.text import LONGEST_CREDENTIAL, clean_text, clip_text
from jobs.privacy.redaction import mask_text, redact_text

MOST_FRAMES = 30
MOST_ERRORS = 5


def describe_error(error: BaseException, max_chars: int = 2000) -> str:
    """The error's type and message, with credentials masked."""
    try:
        message = str(error)
    except Exception:
        message = ""
    name = type(error).__name__
    # Mask before the cut, since half a key no longer looks like one.
    reach = max_chars + LONGEST_CREDENTIAL
    head, rest = mask_text(message[:reach]), message[reach:]
    text = f"{name}: {head}" if message else name
    return clip_text(text + rest, min(max_chars, len(text)))


def masked_traceback(error: BaseException) -> str:
    """The innermost frames of the error and of its causes, oldest cause first. No variables."""
    chain: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and len(chain) < MOST_ERRORS and cause not in chain:
        chain.append(cause)
        cause = _cause_of(cause)
    text = "\n\nThat led to:\n\n".join(map(_describe, reversed(chain)))
    return clean_text(redact_text(text) if settings.AGENTOPS_REDACT_TRACES else text)


def _cause_of(error: BaseException) -> BaseException | None:
    if isinstance(error, BaseExceptionGroup):
        return error.exceptions[0]
    return error.__cause__ if error.__suppress_context__ else error.__context__


def _describe(error: BaseException) -> str:
    frames = mask_text("".join(traceback.format_tb(error.__traceback__, limit=-MOST_FRAMES)))
    return f"Traceback (most recent call last):\n{frames}{describe_error(error)}"
