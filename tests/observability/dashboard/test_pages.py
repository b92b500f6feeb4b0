from datetime import timedelta
from decimal import Decimal

import pytest
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from jobs.models import Purpose, SpanKind
from observability.dashboard.charts import bar_chart, line_chart
from observability.dashboard.overview import PERIODS
from observability.dashboard.waterfall import waterfall
from tests.support.factories import JobFactory, SpanFactory, enter_in_ledger


def test_an_empty_dashboard_says_what_to_do(reviewer_client):
    assert "No jobs yet" in reviewer_client.get("/admin/").text

    JobFactory(completed=True, purpose=Purpose.EXAMPLE)
    assert "examples or evals, which count in no figure" in reviewer_client.get("/admin/").text


@pytest.mark.parametrize("period", [*PERIODS, "never"])
def test_the_dashboard_counts_what_needs_a_person(reviewer_client, queued, period):
    queued(running_cost_usd=Decimal("0.25"))
    JobFactory(status="waiting")
    JobFactory()
    enter_in_ledger()

    response = reviewer_client.get("/admin/", {"period": period})

    assert (response.context["open_reviews"], response.context["active"]["waiting"]) == (1, 1)
    assert "Spend: $0.25" in response.text
    assert "no worker is alive" in response.text


def test_a_long_wait_leaves_room_for_the_work_and_a_step_sums_its_calls():
    def span(start, end, **fields):
        began, ended = (now + timedelta(seconds=each) for each in (start, end))
        return SpanFactory.build(started_at=began, ended_at=ended, **fields)

    now = timezone.now()
    first, wait, last = span(0, 2), span(2, 3602, kind=SpanKind.WAIT), span(3602, 3604)
    call = span(3603, 3604, parent_id=last.pk, input_tokens=7, cost_usd=Decimal("0.1"))

    rows = waterfall([first, wait, last, call])

    assert [(row.depth, row.seconds) for row in rows] == [(0, 2), (0, 3600), (0, 2), (1, 1)]
    assert rows[0].width == rows[2].width > 40
    assert rows[3].left + rows[3].width == pytest.approx(100, abs=0.02)
    assert (rows[2].tokens, rows[2].cost_usd) == (7, Decimal("0.1"))


@given(st.lists(st.none() | st.integers(0, 10**7) | st.floats(1e-6, 1e6), max_size=90))
def test_a_chart_draws_every_value_inside_its_plot(values):
    data = {"labels": ["day"] * len(values), "series": {"a": values, "b": values}}
    bars, dots = bar_chart(**data).bars, line_chart(**data).dots

    assert len(bars) == 2 * sum(map(bool, values))
    assert len(dots) == 2 * sum(value is not None for value in values)
    for mark in (*bars, *dots):
        assert -0.01 <= mark.y <= mark.y2 <= 100.01
        assert 0 <= mark.x <= mark.x2 <= 100
