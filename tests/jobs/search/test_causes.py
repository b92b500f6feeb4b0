from datetime import timedelta

import pytest
from django.utils import timezone

from jobs.search.causes import cause_of, without_ids
from tests.support.factories import JobFactory, SpanFactory

RAISED = "KeyError: 'order'"


def step(name, start, end, status="ok", error="", parent=None):
    zero = timezone.now().replace(hour=0, minute=0, second=0, microsecond=0)
    return SpanFactory.build(
        name=name,
        status=status,
        error=error,
        parent_id=parent and parent.pk,
        started_at=zero + timedelta(seconds=start),
        ended_at=zero + timedelta(seconds=end),
    )


def node_of(*steps, code="graph_error"):
    job = JobFactory.build(status="failed", error_code=code, error_message=RAISED)
    return cause_of(job, steps).node


@pytest.mark.parametrize(
    ("code", "status", "error"), [("graph_error", "error", RAISED), ("timeout", "abandoned", "")]
)
def test_a_branch_of_a_fan_out_is_named_though_a_later_one_succeeded(code, status, error):
    assert node_of(step("work", 0, 5, status, error), step("work", 1, 2), code=code) == "work"


def test_a_neighbour_with_another_error_is_not_blamed():
    neighbour = step("notify", 1, 2, "error", "The mail was not sent.")

    assert node_of(step("pay", 0, 5, "error", RAISED), neighbour) == "pay"


def test_a_subgraphs_own_node_is_named():
    outer = step("billing", 0, 5, "error", RAISED)

    assert node_of(outer, step("pay", 1, 4, "error", RAISED, parent=outer)) == "pay"


def test_a_step_that_a_retry_made_good_is_not_blamed():
    assert node_of(step("pay", 0, 1, "error", RAISED), step("pay", 2, 3), code="step_limit") == ""


@pytest.mark.parametrize(
    ("message", "kept"),
    [
        ("Error code: 429 - order 512 is late", "Error code: 429 - order # is late"),
        ("status_code: 503, request 17", "status_code: 503, request #"),
        ("Client error '404 Not Found'", "Client error '404 Not Found'"),
        ("HTTP Error 401: Unauthorized", "HTTP Error 401: Unauthorized"),
        ("529 Server Error: None", "529 Server Error: None"),
        ("No order 404 for postcode 500", "No order # for postcode #"),
        ("Error code: 4290", "Error code: #"),
    ],
)
def test_an_http_status_stays_in_a_cause(message, kept):
    assert without_ids(message) == kept
