"""Errors of the domain. They know nothing of HTTP or Django, so any layer can raise them."""


class DomainError(Exception):
    """A refusal whose message is written for the user who caused it."""

    code = "refused"

    def __init__(self, message: str, *, field: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.field = field


class InvalidInput(DomainError):
    """The request cannot be carried out as it is written."""

    code = "invalid"


class Conflict(DomainError):
    """The request is well formed, but does not fit the present state of things."""

    code = "conflict"


class Repeated(Conflict):
    """The caller has already made this very decision, as with a double click."""


class NotFound(DomainError):
    """There is no such thing, or none that this caller may see."""

    code = "not_found"


class Forbidden(DomainError):
    """The caller may see it, but may not do this to it."""

    code = "permission_denied"


class LimitReached(DomainError):
    """A cap on spending is used up, or the caller has as much waiting as one may."""

    code = "limit_reached"


class Unavailable(DomainError):
    """A service that the request needs is away. The same request may succeed later."""

    code = "unavailable"


# LangGraph's default retry policy leaves a RuntimeError alone.
class BudgetExceeded(RuntimeError):
    """A model call was refused, before it was sent, because the job cannot afford it."""
