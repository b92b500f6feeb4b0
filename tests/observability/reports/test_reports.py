import csv
import io
import random
from collections import Counter, defaultdict
from contextlib import nullcontext
from datetime import datetime, timedelta
from itertools import product
from statistics import fmean, variance

import pytest
from django.utils import timezone

from evals.models import Judgement
from jobs.models import Job, Thread
from jobs.search.indexing import index_jobs
from jobs.search.models import Sweep
from jobs.search.terms import term
from jobs.services.permissions import SYSTEM
from jobs.services.retention import erase_job
from observability.ledger.recording import record_again
from observability.ledger.sums import Figures
from observability.reports import releases, replays
from observability.reports.comparison import Sample, Spread, compare
from observability.reports.models import MetadataKey
from tests.support.factories import JobFactory, SpanFactory, UserFactory
from tests.support.tables import tables_holding


def report(client, address):
    index_jobs()
    response = client.get(f"/reports/{address}")
    assert response.status_code == 200, response.text
    return response.json()


def listed(client, url):
    return len(client.get(f"{url}&limit=200").json()["results"])


def figures(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def test_the_four_reports_give_the_known_answers_and_lead_to_their_jobs(operator, shop):
    top = report(operator, "usage?by=metadata.customer")["results"][0]
    assert figures([top], "value", "jobs", "cost_usd", "errors") == [("acme", 20, 1.0, 4)]
    assert (listed(operator, top["jobs_url"]), listed(operator, top["errors_url"])) == (20, 4)

    (failure,) = report(operator, "failures")["results"]
    assert figures([failure], "error", "node", "message") == [("KeyError", "pay", "'order #'")]
    assert failure["trend"] == [0, 0, 0, 0, 0, 10, 0]
    assert (listed(operator, failure["jobs_url"]), len(failure["examples"])) == (10, 3)

    compared = report(operator, "releases")
    assert (compared["baseline"], compared["candidate"]) == ("v1", "v2")
    verdicts = [each["verdict"] for each in compared["comparison"]]
    assert verdicts == ["worse", "worse", "no_clear_difference", *["too_few"] * 3]

    calls = report(operator, "calls")["results"]
    assert figures(calls, "name", "calls", "errors", "cost_usd") == [
        *(("pay", 60, 10, 1.4), ("lookup", 60, 10, 0), ("greet", 60, 0, 0)),
        ("gpt-4o", 60, 0, 1.4),
    ]
    assert calls[1]["p95_seconds"] == pytest.approx(2, rel=0.025)
    assert listed(operator, calls[1]["errors_url"]) == 10


def test_while_an_upgrade_fills_the_ledger_a_report_denies_nothing(
    operator, reviewer_client, finished
):
    finished(release="v2"), index_jobs()
    finished(2, release="v1", error_message="ValueError: 1")
    Sweep.objects.create()
    named = ("baseline=v1&candidate=v2", "baseline=v2&candidate=v1", "candidate=v1")

    for query in named:
        reply = operator.get(f"/reports/releases?{query}").json()
        assert (reply["incomplete"], reply["comparison"]) == (True, [])
    for name, denial in (("failures", "No production job"), ("releases", "no earlier release")):
        page = reviewer_client.get(f"/admin/reports/report/{name}/").text
        assert "partial" in page and denial not in page
    assert "These figures lack the rest" in reviewer_client.get("/admin/").text
    assert report(operator, f"releases?{named[0]}")["comparison"]
    assert operator.get("/reports/releases?baseline=v0").status_code == 400


def test_a_members_failures_are_of_their_own_jobs(api, finished):
    failure = {"error_message": "ValueError: 1"}
    first, *_, last = own = [finished(days, **failure) for days in (9, 4, 3, 2, 1)]
    for days in (10, 0):
        finished(days, owner=UserFactory(), **failure)

    (row,) = report(api, "failures")["results"]

    assert (row["jobs"], row["error"]) == (4, "ValueError")
    assert row["examples"] == [str(job.pk) for job in own[:1:-1]]
    seen = [datetime.fromisoformat(row[name]) for name in ("first_seen", "last_seen")]
    assert seen == [first.finished_at, last.finished_at]
    assert report(api, "usage?owner=nobody")["results"] == []


def test_a_causes_page_gives_the_figures_of_its_row(operator, reviewer_client, finished):
    for days, customer in ((5, "other"), (3, "acme"), (1, "acme"), (0, "other")):
        finished(days, error_message="APIError: Error code: 429", metadata={"customer": customer})
    (row,) = report(operator, "failures?metadata.customer=acme")["results"]
    page = f"/admin/reports/report/failures/{row['cause']}/?metadata.customer="

    shown = reviewer_client.get(f"{page}acme").context["row"]

    assert (shown["jobs"], shown["message"]) == (2, "Error code: 429")
    for name in ("first_seen", "last_seen"):
        assert shown[name] == datetime.fromisoformat(row[name])
    assert (timezone.now() - shown["first_seen"]).days == 3
    assert reviewer_client.get(f"{page}nobody").context["row"]["jobs"] == 0
    assert reviewer_client.get("/admin/reports/report/failures/none/").status_code == 404


def test_a_job_counts_on_the_day_on_which_it_ended(operator, finished):
    finished(9, finished_at=timezone.now(), error_message="OSError")

    (row,) = report(operator, "failures?period=today")["results"]

    assert (row["trend"], listed(operator, row["jobs_url"])) == ([1], 1)


def test_a_turn_inherits_its_threads_metadata_and_the_rest_have_a_row(
    operator, finished, member, turn
):
    thread = Thread.objects.create(owner=member, metadata={"customer": "acme", "plan": "gold"})
    turn(thread, "ask", input={}, metadata={"plan": "trial"})
    Thread.objects.filter(pk=thread.pk).update(metadata={"customer": "sold"})
    finished(cost="5"), finished(cost="0", metadata={"customer": "small"})

    rows = report(operator, "usage?by=metadata.customer")["results"]

    assert figures(rows, "value", "jobs") == [("acme", 1), ("small", 1), ("", 1)]
    assert [listed(operator, row["jobs_url"]) for row in rows] == [1, 1, 1]
    plans = report(operator, "usage?by=metadata.plan")["results"]
    assert figures(plans, "value", "jobs") == [("trial", 1), ("", 2)]
    assert len(report(operator, "usage?by=metadata.customer&limit=2")["results"]) == 2


def test_any_filters_get_whole_figures(operator, finished, member):
    threads = [Thread.objects.create(owner=member) for _ in range(2)]
    draw, original = random.Random(4), finished(9)
    noon = timezone.now().replace(hour=12) - timedelta(days=2)

    def add_jobs():
        for _ in range(25):
            finished(
                created_at=noon + timedelta(hours=draw.uniform(-30, 30)),
                status=draw.choice(("completed", "failed", "cancelled")),
                review_status=draw.choice(("", "approved")),
                thread=draw.choice(threads),
                replay_of=draw.choice((None, original)),
                tags=[draw.choice("aab")],
            )

    after, before = (f"created_{side}={noon:%Y-%m-%dT%H:%M}" for side in ("after", "before"))
    queries = (
        *(after, before, f"{after}&tag=a", f"{before}&status=failed", "status=failed"),
        *("status=failed&status=cancelled", "status=failed&status=queued&tag=a"),
        *("review_status=approved", f"thread_id={threads[0].pk}&tag=a", f"replay_of={original.pk}"),
    )
    add_jobs()
    index_jobs()
    add_jobs()
    Job.objects.filter(status="failed").update(review_status="")

    for query in queries:
        reply = report(operator, f"usage?{query}")
        (row,) = reply["results"]
        assert (row["jobs"], reply["limited"]) == (listed(operator, row["jobs_url"]), False), query
    for query in ("finished=false", "status=queued"):
        assert report(operator, f"usage?{query}")["results"] == []


def test_a_ranking_within_a_graph_equals_a_full_sum(operator, finished):
    draw, spent = random.Random(2), defaultdict(Counter)
    jobs = [
        finished.build(
            draw.randrange(9),
            cost=f"0.{draw.randrange(10**6):06}",
            app_user=f"u{draw.randrange(60)}",
            graph=draw.choices(("echo", "steps", "rare"), (20, 5, 1))[0],
        )
        for _ in range(150)
    ]
    for job in Job.objects.bulk_create(jobs):
        if timezone.now() - job.created_at < timedelta(days=7):
            spent[job.graph][job.app_user] += job.running_cost_usd

    for (graph, users), limit in product(spent.items(), (1, 3, 10)):
        rows = report(operator, f"usage?by=app_user&graph={graph}&limit={limit}")["results"]
        assert [row["value"] for row in rows] == [name for name, _ in users.most_common(limit)]


@pytest.mark.parametrize("by", ["tag", "metadata.customer", "app_user", "owner", "graph"])
def test_a_row_leads_to_exactly_the_jobs_that_it_counted(operator, finished, member, by):
    MetadataKey.objects.create(key="customer")
    for name in ("acme", " acme", " ", "x" * 400):
        labels = {"tags": [name[:100]], "metadata": {"customer": name}}
        finished(app_user=name, **labels)
        finished(app_user=name, error_message="OSError", **labels)
        JobFactory(owner=member, app_user=name, **labels)
        SpanFactory(job=finished(), **labels)

    for filters in ("", "status=completed", "status=completed&status=failed", "tag=acme"):
        rows = report(operator, f"usage?by={by}&{filters}")["results"]
        assert rows
        for row in rows:
            assert listed(operator, row["jobs_url"]) == row["jobs"]
            assert (listed(operator, url) if (url := row["errors_url"]) else 0) == row["errors"]


def test_a_rollback_is_marked_and_is_the_latest_deploy(
    operator, reviewer_client, finished, settings, monkeypatch
):
    monkeypatch.setattr(releases, "released_connection", nullcontext)
    now = timezone.now()

    def deploy(release, days_ago):
        settings.AGENTOPS_RELEASE = release
        monkeypatch.setattr(timezone, "now", lambda: now - timedelta(days_ago, minutes=5))
        releases.note_deploy(), releases.note_deploy()
        monkeypatch.setattr(timezone, "now", lambda: now)
        finished(days_ago, release=release, error_message="OSError")
        compared = report(operator, "releases")
        return compared["baseline"], compared["candidate"]

    compared = [deploy(*each) for each in (("v1", 4), ("v2", 3), ("v1", 2), ("v3", 1))]

    assert compared == [(None, "v1"), ("v1", "v2"), ("v2", "v1"), ("v1", "v3")]
    chart = reviewer_client.get("/admin/reports/report/failures/").context["chart"]
    assert [event.tooltip[8:17] for event in chart.events] == [
        "v3, first",
        "v1, back ",
        "v2, first",
        "v1, first",
    ]
    assert "Release v1, back since" in reviewer_client.get("/admin/").text


def test_the_pages_say_which_calls_and_examples_are_gone(reviewer_client, finished):
    job = finished(error_message="ValueError: no")
    SpanFactory(job=job, kind="tool", name="lookup")
    record_again(job_ids=[job.pk])
    erase_job(job_id=job.pk, caller=SYSTEM)
    pages = "/admin/reports/report"

    assert "1 gone" in reviewer_client.get(f"{pages}/calls/").text
    (row,) = reviewer_client.get(f"{pages}/failures/").context["report"]["results"]
    cause = reviewer_client.get(f"{pages}/failures/{row['cause']}/")
    assert "No job of this period is kept" in cause.text


def test_an_erased_job_still_counts_but_leaves_no_name_and_no_message(operator, finished):
    labels = {"app_user": "ada", "tags": ["ada"], "metadata": {"ada": "ada"}}
    job = finished(release="v1", error_message="ValueError: Ada's secret", **labels)
    assert report(operator, "usage?by=app_user")["results"][0]["value"] == "ada"

    erase_job(job_id=job.pk, caller=SYSTEM)

    for by in ("owner", "app_user", "tag", "metadata.ada"):
        reply = report(operator, f"usage?by={by}")
        assert figures(reply["results"], "value", "jobs", "gone_jobs", "cost_usd") == [
            ("", 1, 1, 0.01)
        ]
        assert reply["gone_jobs"] == 1
    failures = report(operator, "failures?release=v1")["results"]
    assert figures(failures, "error", "message", "examples") == [("ValueError", "", [])]
    assert report(operator, "usage?tag=ada")["results"] == []
    for trace in ("Ada's", '"ada"', job.pk, term("tag", "ada"), term("app_user", "ada")):
        assert tables_holding(trace) == set()


def test_a_cause_keeps_its_gone_jobs_and_loses_its_words_with_the_last(operator, finished):
    jobs = [finished(days, error_message="KeyError: Ada") for days in (3, 2, 1)]
    (before,) = report(operator, "failures")["results"]

    jobs.pop(0).delete(), jobs.pop().delete()
    (row,) = report(operator, "failures")["results"]
    assert row == before | {"gone_jobs": 2, "examples": [str(jobs[0].pk)]}

    jobs[0].delete()
    (row,) = report(operator, "failures")["results"]
    assert (row["jobs"], row["gone_jobs"], row["message"]) == (3, 3, "")
    assert tables_holding(before["cause"]) == set()


def test_an_erasure_takes_the_names_of_tools_that_no_other_job_called(operator, finished, member):
    thread = Thread.objects.create(owner=member)
    turns, other = [finished(thread=thread) for _ in range(2)], finished()
    for job, name in (*product(turns, ("find Zelda", "mail Zelda", "pay")), (other, "pay")):
        SpanFactory(job=job, kind="tool", name=name, status="error")
    index_jobs()

    erase_job(job_id=turns[0].pk, caller=SYSTEM)

    rows = report(operator, "calls?order=calls")["results"]
    assert figures(rows, "name", "calls", "gone_calls") == [("(erased)", 4, 4), ("pay", 3, 2)]
    for trace in ("Zelda", term("tool", "find Zelda"), term("failed_tool", "find Zelda")):
        assert tables_holding(trace) == set()


def test_a_trend_reaches_the_day_on_which_its_last_job_ended(operator, finished):
    finished(5, finished_at=timezone.now(), error_message="OSError")
    before = timezone.now().date() - timedelta(days=3)

    (row,) = report(operator, f"failures?created_before={before}")["results"]

    assert sum(row["trend"]) == row["jobs"] == 1


def test_a_member_sees_only_their_own_figures(api, finished):
    own = finished(1, error_message="ValueError: 1")
    finished(3, error_message="ValueError: 2", owner=UserFactory(), release="theirs")

    assert figures(report(api, "usage")["results"], "value", "jobs") == [("member", 1)]
    (failure,) = report(api, "failures")["results"]
    assert (failure["examples"], failure["first_seen"]) == ([str(own.pk)], failure["last_seen"])
    assert report(api, "releases")["results"] == []
    assert api.get(f"/reports/failures/{failure['cause']}/replay").data["jobs"] == 1
    assert api.get(f"/jobs/{own.pk}/traceback").status_code == 403


def test_any_key_groups_the_earlier_jobs_at_once(operator, reviewer_client, finished):
    finished(metadata={"plan": {"name": "=gold"}})
    index_jobs()

    exported = operator.get("/reports/usage.csv?by=metadata.plan.name", HTTP_ACCEPT="text/csv")

    (row,) = csv.DictReader(io.StringIO(exported.content.decode("utf-8-sig")))
    assert (row["metadata.plan.name"], row["cost_usd"]) == ("'=gold", "0.01")
    assert list(row)[-1] == "gone_jobs"
    for by in ("metadata.", f"metadata.{'x' * 101}", "colour"):
        assert operator.get(f"/reports/usage?by={by}").status_code == 400
    MetadataKey.objects.create(key="plan.name")
    assert "?by=metadata.plan.name" in reviewer_client.get("/admin/reports/report/usage/").text


def test_a_report_names_what_is_no_filter(operator):
    assert report(operator, "usage?tag=a&colour=red")["ignored"] == ["colour"]


def test_a_later_score_counts_for_its_release(operator, finished):
    old, new = finished(2, release="v1"), finished(release="v2")
    index_jobs()
    Judgement.objects.create(job=old, score=4.5)
    Judgement.objects.create(job=new, score=2)

    judged = report(operator, "releases")["comparison"][4]

    assert (judged["before"], judged["after"], judged["verdict"]) == (4.5, 2, "too_few")


def test_equal_releases_seldom_differ_and_unequal_ones_do():
    draw = random.Random(3)

    def release(failing, slowness):
        costs = [draw.expovariate(1) * slowness for _ in range(200)]
        failed = sum(draw.random() < failing for _ in costs)
        durations = Counter(round(draw.gauss(20 * slowness, 15)) for _ in costs)
        spreads = defaultdict(lambda: Spread(0, None, None))
        spreads["cost_per_job_usd"] = Spread(len(costs), fmean(costs), variance(costs))
        return Sample(Figures(jobs=len(costs), failed=failed), durations, spreads)

    def verdicts(before, after):
        return [each["verdict"] for each in compare(before, after)][:3]

    same = [v for _ in range(100) for v in verdicts(release(0.05, 1), release(0.05, 1))]
    assert same.count("no_clear_difference") >= 0.97 * len(same)
    assert verdicts(release(0.05, 1), release(0.25, 2)) == ["worse"] * 3
    assert verdicts(release(0.25, 2), release(0.05, 1)) == ["better"] * 3


def test_a_group_is_replayed_once_and_only_at_the_cost_agreed(operator, finished, graphs):
    failed = {finished(error_message=f"ValueError: {number}") for number in range(3)}
    finished(error_message="KeyError: other")
    finished(cost="0.02")
    url = f"/reports/failures/{report(operator, 'failures')['results'][0]['cause']}/replay"

    plan = operator.get(url).json()
    assert (plan["jobs"], plan["max_cost_usd"], plan["likely_cost_usd"]) == (3, 0.6, 0.06)
    assert operator.post(url, {}).status_code == 400
    assert operator.post(f"{url}?relase=v1", plan).status_code == 400
    assert operator.post(f"{url}?release=", plan).status_code == 400
    assert operator.post(url, plan | {"max_cost_usd": 0.59}).status_code == 409
    assert len(operator.post(url, plan).data["started"]) == 3
    assert {job.replay_of for job in Job.objects.filter(status="queued")} == failed


def test_a_repeated_request_starts_nothing_more(operator, finished, graphs, monkeypatch):
    monkeypatch.setattr(replays, "MOST_REPLAYS", 2)
    failed = [finished(error_message="ValueError: 1") for _ in range(3)]
    url = f"/reports/failures/{report(operator, 'failures')['results'][0]['cause']}/replay"
    plan = operator.get(url).json()
    assert len(operator.post(url, plan).data["started"]) == 2
    same = {name: getattr(failed[0], name) for name in ("error_code", "error_message")}
    Job.objects.filter(status="queued").update(status="failed", finished_at=timezone.now(), **same)

    again = operator.post(url, plan).json()

    assert (again["started"], list(again["refused"])) == ([], plan["job_ids"])
    assert operator.post(url, plan | {"job_ids": [finished().pk]}).data["started"] == []


def test_a_group_is_replayed_with_the_budgets_that_its_jobs_had(operator, finished, graphs):
    finished(error_message="ValueError: 1", max_cost_usd=2)
    url = f"/reports/failures/{report(operator, 'failures')['results'][0]['cause']}/replay"

    plan = operator.get(url).json()
    assert plan["max_cost_usd"] == 2
    (started,) = operator.post(url, plan).data["started"]
    assert Job.objects.get(pk=started).max_cost_usd == 2


def test_a_causes_examples_keep_to_the_filters_and_outlast_the_latest(
    operator, reviewer_client, finished
):
    old = finished(1, error_message="ValueError: 1", release="v1", error_traceback="in old code")
    latest = [finished(error_message="ValueError: 2", release="v2") for _ in range(3)]

    def failure(query=""):
        return report(operator, f"failures?{query}")["results"][0]

    assert failure("release=v1")["examples"] == [str(old.pk)]
    Job.objects.filter(pk__in=[job.pk for job in latest]).delete()
    assert failure()["examples"] == [str(old.pk)]
    page = reviewer_client.get(f"/admin/reports/report/failures/{failure()['cause']}/")
    assert "in old code" in page.text


def test_a_trend_keeps_to_its_period_with_any_filter(operator):
    assert len(operator.get("/reports/failures?review_status=pending").data["days"]) == 7


def test_a_real_failure_has_its_node_and_traceback(operator, run):
    job = run("echo", {"fail": "Order 17 is missing"})

    (failure,) = report(operator, "failures")["results"]

    assert (failure["node"], failure["message"]) == (job.spans.get().name, "Order # is missing")
    assert "plain.py" in operator.get(f"/jobs/{job.pk}/traceback").data["traceback"]


@pytest.mark.parametrize("name", ["usage", "failures", "releases", "calls"])
def test_a_bad_address_is_no_server_error(operator, reviewer_client, finished, name):
    finished(release="v1", error_message="ValueError: 1")
    for query in (
        *("", "period=x", "limit=0", "by=%00&order=%00&kind=%00&baseline=%00", "release=%00"),
        *("created_before=0001-01-01", "created_after=9999-12-31", "created_after=0001-01-01"),
    ):
        assert operator.get(f"/reports/{name}.csv?{query}").status_code in (200, 400), query
        page = reviewer_client.get(f"/admin/reports/report/{name}/?{query}")
        assert page.status_code in (200, 400), query
