import csv
import io
import random
from collections import Counter, defaultdict
from contextlib import nullcontext
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import product

import pytest
from django.db import connection
from django.utils import timezone

from evals.models import Judgement
from jobs.models import Job, Thread
from jobs.review.intake import give_feedback
from jobs.search.indexing import index_jobs
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.retention import erase_job
from observability.reports import kept_filters, marks, replays, scope
from observability.reports.comparison import compare
from observability.reports.counts import Counts
from observability.reports.kept_filters import count_kept_filters, give_up_unused_filters
from observability.reports.models import CountedJob, KeptFilter, MetadataKey, Sighting, Total
from observability.reports.totals import move_windows
from tests.support.factories import JobFactory, SpanFactory, UserFactory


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

    releases = report(operator, "releases")
    assert (releases["baseline"], releases["candidate"]) == ("v1", "v2")
    verdicts = [each["verdict"] for each in releases["comparison"]]
    assert verdicts == ["worse", "worse", "no_clear_difference", *["too_few"] * 3]

    calls = report(operator, "calls")["results"]
    assert figures(calls, "name", "calls", "errors", "cost_usd") == [
        *(("pay", 60, 10, 1.4), ("lookup", 60, 10, 0), ("greet", 60, 0, 0)),
        ("gpt-4o", 60, 0, 1.4),
    ]
    assert calls[1]["p95_seconds"] == pytest.approx(2, rel=0.025)
    assert listed(operator, calls[1]["errors_url"]) == 10


def test_totals_equal_a_fresh_count_after_any_changes(
    operator, finished, member, few_are_many, monkeypatch
):
    monkeypatch.setattr(scope, "FEW_JOBS", 0)
    monkeypatch.setattr(kept_filters, "BATCH_SIZE", 4)
    draw, now = random.Random(7), timezone.now()
    jobs = [
        finished(
            draw.choice((0, 0, 1, 5, 6, 7, 29, 40, 100)),
            cost=f"0.0{draw.randrange(1000)}",
            input={"text": "5 %"},
            tags=draw.sample("abc", draw.randrange(3)),
            graph=draw.choice(("echo", "steps")),
            purpose=draw.choice(("production",) * 5 + ("eval",)),
        )
        for _ in range(30)
    ]
    for days_later in (0, 1, 3):
        index_jobs()
        monkeypatch.setattr(timezone, "now", lambda: now + timedelta(days=days_later))  # noqa: B023
        give_feedback(
            job_id=draw.choice(jobs).pk, caller=Caller(member), positive=draw.random() < 0.5
        )
        Job.objects.filter(pk=draw.choice(jobs).pk).update(running_cost_usd=Decimal("0.5"))
        erase_job(job_id=jobs.pop().pk, caller=SYSTEM)
        move_windows()
        for period, days in (("today", 1), ("7d", 7), ("90d", 90)):
            since = timezone.now().date() - timedelta(days=days - 1)
            real = Job.objects.filter(purpose="production", created_at__date__gte=since)
            expected = {}
            for tag in "abc":
                if tagged := list(real.filter(tags__contains=[tag])):
                    rated = real.filter(tags__contains=[tag], feedback__positive=False)
                    cost = float(sum(job.running_cost_usd for job in tagged))
                    expected[tag] = (len(tagged), cost, rated.count())
            # From a window's totals, from the days', from kept filters', and job by job.
            for way in (
                f"period={period}",
                f"created_after={since}",
                f"period={period}&owner=member",
                f"period={period}&status=completed&status=failed",
                f"period={period}&q=%25",
            ):
                report(operator, f"usage?by=tag&{way}")
                count_kept_filters()
                rows = report(operator, f"usage?by=tag&{way}")["results"]
                found = {r["value"]: (r["jobs"], r["cost_usd"], r["thumbs_down"]) for r in rows}
                assert found == expected, way
    assert KeptFilter.objects.filter(is_counted=True).count() == 2


def test_a_small_installations_first_answer_is_whole(operator, finished, monkeypatch):
    monkeypatch.setattr(scope, "LARGE_INSTALLATION", 102)
    Job.objects.bulk_create(finished.build(0.1) for _ in range(101))

    def last_day():
        connection.cursor().execute("ANALYZE jobs_job")
        since = timezone.now() - timedelta(days=1)
        reply = report(operator, f"usage?created_after={since:%Y-%m-%dT%H:%M:%S.%f}")
        return reply["results"][0]["jobs"], reply["limited"], reply["incomplete"]

    assert last_day() == (101, False, False)
    assert KeptFilter.objects.exists()
    finished()
    assert last_day() == (100, True, True)


def test_a_partial_report_does_not_deny_what_it_has_yet_to_count(
    operator, reviewer_client, finished, few_are_many
):
    finished(2, release="v1", error_message="ValueError: 1")
    finished(release="v2"), finished(release="v2")
    named = ("baseline=v1&candidate=v2", "baseline=v2&candidate=v1", "candidate=v1")

    for query in named:
        reply = report(operator, f"releases?owner=member&{query}")
        assert (reply["incomplete"], reply["comparison"]) == (True, [])
    for name, denial in (("failures", "No production job"), ("releases", "no earlier release")):
        page = reviewer_client.get(f"/admin/reports/report/{name}/?owner=member").text
        assert "partial" in page and denial not in page
    count_kept_filters()
    assert report(operator, f"releases?owner=member&{named[0]}")["comparison"]
    assert operator.get("/reports/releases?owner=member&baseline=v0").status_code == 400


def test_a_members_report_is_partial_only_until_their_jobs_are_counted(api, finished, few_are_many):
    failure = {"error_message": "ValueError: 1"}
    first, *_, last = own = [finished(days, **failure) for days in (4, 3, 2, 1)]
    for days in (5, 0):
        finished(days, owner=UserFactory(), **failure)

    def asked():
        reply = report(api, "failures")
        return reply["results"][0], (reply["limited"], reply["incomplete"])

    row, says = asked()
    assert (row["jobs"], says) == (2, (True, True))
    count_kept_filters()
    row, says = asked()
    assert (row["jobs"], says, row["error"]) == (4, (False, False), "ValueError")
    assert row["examples"] == [str(job.pk) for job in own[:0:-1]]
    seen = [datetime.fromisoformat(row[name]) for name in ("first_seen", "last_seen")]
    assert seen == [first.finished_at, last.finished_at]

    finished(**failure), finished(owner=UserFactory(), **failure)
    assert figures(report(api, "usage")["results"], "value", "jobs") == [("member", 5)]
    assert report(api, "usage?owner=nobody")["results"] == []


def test_a_kept_filter_follows_its_jobs_and_goes_when_unused(operator, finished, few_are_many):
    jobs = [finished(metadata={"customer": name}, error_message="OSError") for name in "aaab"]
    address = "usage?metadata.customer=a"
    report(operator, address)
    count_kept_filters()

    Job.objects.filter(pk=jobs[0].pk).update(metadata={"customer": "b"})
    assert report(operator, address)["results"][0]["jobs"] == 2
    assert report(operator, f"{address}&graph=steps")["results"] == []

    KeptFilter.objects.update(asked_on=timezone.now() - timedelta(days=36))
    give_up_unused_filters()
    count_kept_filters()
    assert not (Total.objects.exclude(filter=0) or Sighting.objects.exclude(filter=0))
    assert not KeptFilter.objects.exists()
    Job.objects.all().delete()
    index_jobs()
    assert not Total.objects.exists()


def test_any_filters_get_whole_figures(operator, finished, member, few_are_many):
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
    for query in queries:
        first = report(operator, f"usage?{query}")
        assert (first["limited"], first["incomplete"]) == (True, True), query
    count_kept_filters()
    add_jobs()
    Job.objects.filter(status="failed").update(review_status="")

    for query in queries:
        reply = report(operator, f"usage?{query}")
        (row,) = reply["results"]
        assert (row["jobs"], reply["limited"]) == (listed(operator, row["jobs_url"]), False), query
    for query in ("finished=false", "status=queued"):
        assert report(operator, f"usage?{query}")["results"] == []


def test_a_kept_filter_forgets_its_words_with_its_last_job(operator, finished, few_are_many):
    jobs = [finished(input={"text": "kettle"}) for _ in range(3)]
    report(operator, "usage?q=kettle")
    count_kept_filters()

    for job in jobs:
        give_up_unused_filters()
        assert KeptFilter.objects.get().terms
        erase_job(job_id=job.pk, caller=SYSTEM)
        index_jobs()
    give_up_unused_filters()

    assert list(KeptFilter.objects.values_list("key", "terms")) == [(None, [])]


def test_a_members_filters_crowd_out_only_their_own(
    api, operator, finished, few_are_many, monkeypatch
):
    monkeypatch.setattr(kept_filters, "MOST_FILTERS", 1)
    monkeypatch.setattr(kept_filters, "MOST_OF_A_MEMBER", 2)
    for _ in range(5):
        finished(0, tags=list("abcd"))
    for tag in "abcd":
        report(api, f"usage?tag={tag}")
        if tag == "a":
            report(operator, "usage?tag=a&owner=member")  # The very same jobs.
    count_kept_filters()

    assert not report(operator, "usage?tag=a&owner=member")["limited"]
    assert [report(api, f"usage?tag={tag}")["limited"] for tag in "dcb"] == [False, False, True]


def test_a_ranking_within_a_graph_equals_a_full_sum(operator, finished, monkeypatch):
    monkeypatch.setattr(scope, "ROWS_PER_CANDIDATE", 0)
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
    monkeypatch.setattr(marks, "released_connection", nullcontext)
    now = timezone.now()

    def deploy(release, days_ago):
        settings.AGENTOPS_RELEASE = release
        monkeypatch.setattr(timezone, "now", lambda: now - timedelta(days_ago, minutes=5))
        marks.note_deploy(), marks.note_deploy()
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


def test_an_erased_job_leaves_no_name_and_no_message(operator, finished):
    job = finished(app_user="ada", release="v1", error_message="ValueError: Ada's secret")
    assert report(operator, "usage?by=app_user")["results"][0]["value"] == "ada"

    erase_job(job_id=job.pk, caller=SYSTEM)
    index_jobs()

    assert not (Total.objects.exists() or Sighting.objects.exists() or CountedJob.objects.exists())


def test_a_member_sees_only_their_own_figures(api, finished):
    own = finished(1, error_message="ValueError: 1")
    finished(3, error_message="ValueError: 2", owner=UserFactory(), release="theirs")

    assert figures(report(api, "usage")["results"], "value", "jobs") == [("member", 1)]
    (failure,) = report(api, "failures")["results"]
    assert (failure["examples"], failure["first_seen"]) == ([str(own.pk)], failure["last_seen"])
    assert report(api, "releases")["results"] == []
    assert api.get(f"/reports/failures/{failure['cause']}/replay").data["jobs"] == 1
    assert api.get(f"/jobs/{own.pk}/traceback").status_code == 403


def test_a_key_that_is_picked_later_counts_the_earlier_jobs(operator, admin_client, finished):
    finished(metadata={"plan": {"name": "=gold"}})
    index_jobs()
    assert "An admin can add" in operator.get("/reports/usage?by=metadata.plan.name").text

    admin_client.post("/admin/reports/metadatakey/add/", {"key": "plan.name"})
    assert operator.get("/reports/usage?by=metadata.plan.name").data["incomplete"]
    index_jobs()

    exported = operator.get("/reports/usage.csv?by=metadata.plan.name", HTTP_ACCEPT="text/csv")
    (row,) = csv.DictReader(io.StringIO(exported.content.decode("utf-8-sig")))
    assert (row["metadata.plan.name"], row["cost_usd"]) == ("'=gold", "0.01")
    MetadataKey.objects.all().delete()
    index_jobs()
    assert not Total.objects.filter(value="=gold").exists()


def test_a_report_says_what_it_left_out(operator, finished, few_are_many):
    for _ in range(3):
        finished(tags=["a"])

    partial, whole = report(operator, "usage?tag=a&colour=red"), report(operator, "usage")

    assert (partial["limited"], partial["ignored"], whole["limited"]) == (True, ["colour"], False)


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
        counts = Counts()
        for _ in range(200):
            cost = round(draw.expovariate(1) * slowness * 10**6)
            counts.update(count=1, errors=draw.random() < failing, nanodollars=cost)
            counts.update(
                {"nanodollars_squared": cost**2, f"T{round(draw.gauss(20 * slowness, 15))}": 1}
            )
        return counts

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
        return operator.get(f"/reports/failures?{query}").json()["results"][0]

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
