from io import StringIO
from uuid import UUID

import pytest
from django.core.management import CommandError, call_command

from jobs.models import Job
from tests.fakes.loopback import Response


def check(*arguments):
    output = StringIO()
    call_command("check_langsmith", *arguments, stdout=output)
    return output.getvalue()


def test_the_round_trip_reads_back_what_it_sent_and_leaves_no_job(db, server, settings):
    settings.LANGSMITH_REVIEW_QUEUE_ID = UUID(server.queue_id)
    output = check()

    assert "1 step, 15 tokens and $0.000001" in output
    assert "Found the review queue 'Review'" in output
    assert output.endswith(f"/r/{next(iter(server.runs))}\n")
    assert (len(server.runs), len(server.feedback), Job.objects.count()) == (3, 1, 0)


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("LANGSMITH_TRACING", False, "LANGSMITH_TRACING is off"),
        ("LANGSMITH_API_KEY", "wrong", "answered 401"),
        ("LANGSMITH_ORG_ID", UUID(int=1), "Set LANGSMITH_WORKSPACE_ID="),
        ("LANGSMITH_PROJECT_ID", UUID(int=1), "answered 404"),
        ("LANGSMITH_REVIEW_QUEUE_ID", UUID(int=1), "answered 404"),
    ],
)
def test_a_wrong_setting_fails_it(db, server, settings, setting, value, cause):
    setattr(settings, setting, value)

    with pytest.raises(CommandError, match=cause):
        check()


def test_a_trace_that_never_shows_fails_it(db, server, monkeypatch):
    monkeypatch.setattr(server, "_matching", lambda *query: ([], None))

    with pytest.raises(CommandError, match="Only 0 of 3 runs showed"):
        check("--timeout", "0")


def test_an_endpoint_that_is_not_langsmith_is_named(db, server, settings, loopback):
    settings.LANGSMITH_ENDPOINT = loopback.url
    loopback.handle = lambda request: Response(body="<html>")

    with pytest.raises(CommandError, match="not LangSmith's"):
        check()
