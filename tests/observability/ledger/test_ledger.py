"""The dashboard, the reports, the alerts and the jobs behind them give one figure."""

import math
import random
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from statistics import fmean

import psycopg
import pytest
from django.db import connection, transaction
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from agentops_site.access.roles import Role
from evals.models import Judgement
from jobs.lib.money import format_usd
from jobs.models import Job, Span, SpanKind
from jobs.review.intake import give_feedback
from jobs.search.indexing import index_jobs
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.retention import erase_job, prune
from jobs.signals import job_finishing
from observability.alerts.levels import MEASURES
from observability.alerts.models import Kind, Rule
from observability.backfill import refresh_summary
from observability.ledger import calls
from observability.ledger.durations import bin_of, percentile
from observability.ledger.models import Entry
from observability.ledger.sums import total
from tests.support.factories import JobFactory, SpanFactory, UserFactory

WEEK = 7 * 24 * 60


@dataclass
class Known:
    """What the test knows of a job, apart from the product."""

    job: Job
    model: str
    cost: Decimal
    thumbs: dict = field(default_factory=dict)
    score: float | None = None
    is_gone: bool = False


def finish(draw, owner):
    at = timezone.now() - timedelta(days=draw.choice((0, 1, 3, 5, 20)), seconds=draw.random())
    status = draw.choice(("completed", "completed", "completed", "failed", "cancelled"))
    model = draw.choice(("gpt-4o", "gpt-4o", "house"))
    cost = Decimal(draw.randrange(1, 9999)) / 10**6 if model != "house" else None
    job = JobFactory(
        owner=owner,
        status=status,
        purpose=draw.choice(("production",) * 6 + ("eval",)),
        graph=draw.choice(("echo", "steps")),
        release=draw.choice(("v1", "v2")),
        tags=draw.sample("abc", draw.randrange(3)),
        metadata=draw.choice(({}, {"customer": "acme"}, {"customer": 7})),
        input={"text": draw.choice(("kettle", "toaster"))},
        error_code="graph_error" if status == "failed" else "",
        error_message=draw.choice(("OSError: 1", "KeyError: 2")) if status == "failed" else "",
        running_cost_usd=cost or Decimal(0),
        run_seconds=draw.randrange(1, 50),
        created_at=at - timedelta(days=draw.choice((0, 0, 4))),
        finished_at=at,
    )
    step = SpanFactory(job=job, metadata={"turn": 1})
    usage = {"input_tokens": 10, "model": model, "cost_usd": cost}
    SpanFactory(job=job, kind=SpanKind.MODEL, parent_id=step.pk, **usage)
    job_finishing.send(Job, job=job)
    return Known(job, model, cost or Decimal(0))


@pytest.mark.parametrize("seed", range(2))
def test_all_give_one_figure_through_ratings_repricing_pruning_and_erasure(
    seed, api_as, reviewer_client, settings, transactional_db, monkeypatch
):
    monkeypatch.setattr(calls, "BYTES_AT_ONCE", 100)
    draw, api = random.Random(seed), api_as("operator", Role.REVIEWER)
    users = UserFactory.create_batch(2)
    known = [finish(draw, draw.choice(users)) for _ in range(20)]

    def any_kept():
        return draw.choice([each for each in known if not each.is_gone])

    def add():
        known.extend(finish(draw, draw.choice(users)) for _ in range(4))

    def rate():
        for _ in range(4):
            each, user, positive = any_kept(), draw.choice(users), draw.random() < 0.5
            give_feedback(job_id=each.job.pk, caller=Caller(user), positive=positive)
            each.thumbs[user] = positive

    def judge():
        for _ in range(4):
            (each := any_kept()).score = draw.randrange(1, 6)
            Judgement.objects.create(job=each.job, score=each.score)

    def reprice():
        settings.AGENTOPS_PRICES = {"house": {"input": 1000, "output": 1000}}
        for each in known:
            if each.model == "house" and not each.is_gone:
                refresh_summary(job_id=each.job.pk)
                each.cost = Decimal("0.01")

    def erase():
        (each := any_kept()).is_gone = True
        erase_job(job_id=each.job.pk, caller=SYSTEM)

    def prune_some():
        settings.AGENTOPS_KEEP_JOBS_DAYS, settings.AGENTOPS_KEEP_CONTENTS_DAYS = 4, 2
        prune()
        left = set(Job.objects.values_list("pk", flat=True))
        for each in known:
            each.is_gone = each.job.pk not in left

    steps = [add, rate, judge, reprice, erase, erase, prune_some, index_jobs]
    for step in draw.sample(steps, len(steps)):
        step()
        graph = draw.choice(("", "echo"))
        real = [each for each in known if each.job.purpose == "production"]
        week = [
            each
            for each in real
            if timezone.now() - each.job.finished_at < timedelta(days=6)
            and graph in ("", each.job.graph)
        ]
        check_dashboard(reviewer_client.get("/admin/", {"graph": graph}).context, week)
        check_reports(api, f"period=7d&graph={graph}", week)
        check_filters(api, f"period=7d&graph={graph}", draw)
        check_alerts(graph, week, [each for each in real if graph in ("", each.job.graph)])
    assert any(each.is_gone for each in known)


def figures_of(jobs):
    thumbs = Counter(positive for each in jobs for positive in each.thumbs.values())
    return {
        "jobs": len(jobs),
        "gone_jobs": sum(each.is_gone for each in jobs),
        "cost_usd": pytest.approx(float(sum(each.cost for each in jobs)), abs=1e-9),
        "errors": sum(each.job.status == "failed" for each in jobs),
        "unpriced_calls": sum(not each.cost for each in jobs),
        "thumbs_up": thumbs[True],
        "thumbs_down": thumbs[False],
    }


def p95_of(jobs, *statuses):
    seconds = sorted(each.job.run_seconds for each in jobs if each.job.status in statuses)
    return seconds[math.ceil(0.95 * len(seconds)) - 1]


def check_dashboard(page, week):
    shown, expected = page["total"], figures_of(week)
    assert (shown.jobs, shown.gone_jobs) == (expected["jobs"], expected["gone_jobs"])
    assert (shown.failed, shown.tokens) == (expected["errors"], 10 * len(week))
    cost = sum(each.cost for each in week)
    assert shown.cost_usd == cost
    assert [sum(share.cost_usd for share in page[by]) for by in ("agents", "models")] == [cost] * 2
    assert page["p95"] == pytest.approx(p95_of(week, "completed"), rel=0.026)


def check_reports(api, query, week):
    def ask(name, more=""):
        reply = api.get(f"/reports/{name}?{query}&{more}").json()
        assert not (reply["incomplete"] or reply["limited"])
        assert reply["gone_jobs"] == sum(each.is_gone for each in week)
        return reply

    def check_rows(rows, values_of):
        values = {value for each in week for value in values_of(each)}
        assert {row["value"] for row in rows} == values
        for row in rows:
            jobs = [each for each in week if row["value"] in values_of(each)]
            assert {name: row[name] for name in figures_of(jobs)} == figures_of(jobs)
            assert listed(api, row["jobs_url"]) == {str(e.job.pk) for e in jobs if not e.is_gone}

    personal = {
        "owner": lambda job: [job.owner.username],
        "tag": lambda job: job.tags or [""],
        "metadata.customer": lambda job: [str(job.metadata.get("customer", ""))],
    }
    for by, values_of in personal.items():
        rows = ask("usage", f"by={by}")["results"]
        check_rows(rows, lambda each, of=values_of: [""] if each.is_gone else of(each.job))
    check_rows(ask("usage", "by=graph")["results"], lambda each: [each.job.graph])
    releases = ask("releases")
    check_rows(releases["results"], lambda each: [each.job.release])
    for side, release in (("before", "baseline"), ("after", "candidate")):
        scores = [e.score for e in week if e.score and e.job.release == releases[release]]
        assert releases["comparison"][4][side] == (pytest.approx(fmean(scores)) if scores else None)

    failures = ask("failures")["results"]
    assert sum(row["jobs"] for row in failures) == figures_of(week)["errors"]
    for row in failures:
        assert (
            len(listed(api, row["jobs_url"])) + row["gone_jobs"] == sum(row["trend"]) == row["jobs"]
        )
    for row in ask("calls")["results"]:
        jobs = [each for each in week if row["name"] in ("agent", each.model)]
        expected = figures_of(jobs)
        assert (row["calls"], row["gone_calls"]) == (expected["jobs"], expected["gone_jobs"])
        assert row["cost_usd"] == expected["cost_usd"]


def check_filters(api, query, draw):
    filters = (
        *("tag=a", "metadata.customer=7", "metadata.turn=1", "q=kettle", "model=house"),
        *("rating=down", "status=failed", "release=v1", "review_status=pending", "without=tag"),
    )
    for _ in range(3):
        chosen = "&".join(draw.sample(filters, draw.choice((1, 2))))
        rows = api.get(f"/reports/usage?by=graph&{query}&{chosen}").json()["results"]
        since = timezone.now().date() - timedelta(days=6)
        jobs = listed(api, f"/jobs?{query}&{chosen}&purpose=production&finished_after={since}")
        assert sum(row["jobs"] - row["gone_jobs"] for row in rows) == len(jobs), chosen


def check_alerts(graph, week, of_any_time):
    def text(kind):
        rule = Rule(kind=kind, threshold=1, window_minutes=WEEK, graph=graph)
        return MEASURES[kind](rule, timezone.now()).text

    expected = figures_of(week)
    assert f"cost {format_usd(sum(each.cost for each in week))}." in text(Kind.SPEND)
    assert text(Kind.ERROR_RATE).startswith(f"{expected['errors']} of {len(week)} ")
    thumbs = [is_up for each in of_any_time for is_up in each.thumbs.values()]
    expected_thumbs = f"{thumbs.count(False)} of {len(thumbs)} thumb" if thumbs else "No "
    assert text(Kind.THUMBS_DOWN).startswith(expected_thumbs)
    assert f"is {p95_of(week, 'completed', 'failed')} second" in text(Kind.P95_DURATION)


def listed(api, url):
    return {job["id"] for job in api.get(f"{url}&limit=200").json()["results"]}


def test_a_real_job_is_in_the_ledger_as_it_ends_with_no_scheduler(run, openai_server):
    job = run("calls", {"calls": 2})

    figures = total(Entry.objects.all())

    assert (figures.jobs, figures.tokens) == (1, job.summary.total_tokens)
    assert figures.cost_usd == job.running_cost_usd > 0


def test_an_entry_is_undone_with_its_jobs_last_transaction(db):
    with transaction.atomic():
        finish(random.Random(1), None)
        assert Entry.objects.exists()
        transaction.set_rollback(True)

    assert not Entry.objects.exists()


def test_a_job_that_goes_before_an_upgrade_has_entered_it_still_counts(db):
    JobFactory(completed=True, running_cost_usd=Decimal("0.5"), app_user="ada").delete()

    figures = total(Entry.objects.filter(app_user=""))

    assert (figures.jobs, figures.gone_jobs, figures.cost_usd) == (1, 1, Decimal("0.5"))


def test_an_upgrade_comes_back_to_a_job_that_was_locked(transactional_db):
    job = JobFactory(completed=True)
    with psycopg.connect(**connection.get_connection_params()) as pruning:
        pruning.execute("SELECT FROM jobs_job WHERE id = %s FOR UPDATE", [job.pk])
        index_jobs()
        assert not Entry.objects.exists()

    index_jobs()
    assert Entry.objects.get().job == job


def test_odd_figures_and_names_do_not_fail_a_jobs_last_transaction(db):
    odd = {"a\uffffb": ["x\uffffy", "z"], "k" * 5000: 1, "many": list(range(5000))}
    job = JobFactory(completed=True, metadata=odd, running_cost_usd=Decimal(99_999_999))
    ended = timezone.now() + timedelta(days=40_000)
    SpanFactory(job=job, name="n" * 10_000, ended_at=ended, first_token_seconds=-1)

    job_finishing.send(Job, job=job)

    assert total(Entry.objects.all()).cost_usd == 99_999_999
    assert calls.sum_calls(Entry.objects.all())["node", Span.objects.get().name].calls == 1


@given(st.lists(st.floats(0.001, 100_000), min_size=1), st.sampled_from([50, 95]))
def test_a_percentile_is_within_two_and_a_half_percent(durations, percent):
    exact = sorted(durations)[math.ceil(percent * len(durations) / 100) - 1]

    assert percentile(Counter(map(bin_of, durations)), percent) == pytest.approx(exact, rel=0.0253)
