import pytest

from jobs.errors import DomainError, InvalidInput
from jobs.http import error_reply


@pytest.mark.parametrize("kind", DomainError.__subclasses__(), ids=lambda kind: kind.__name__)
def test_both_apis_give_an_error_the_same_status_unless_it_is_invalid_input(kind):
    error = kind("No.", field="input")

    ours, protocols = error_reply(error), error_reply(error, for_protocol=True)

    assert ours["data"] == {"error": {"code": kind.code, "message": "No.", "field": "input"}}
    assert protocols["data"] == {"detail": "input: No."}
    assert protocols["status"] == (422 if kind is InvalidInput else ours["status"])
