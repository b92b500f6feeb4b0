from datetime import timedelta

import pytest
from django.core.management import call_command
from django.utils import timezone

from jobs.errors import Conflict
from jobs.models import Job
from jobs.outbox.services import enqueue
from jobs.review.intake import give_feedback
from jobs.runtime.inline import run_here
from jobs.search.indexing import index_jobs
from jobs.services import retention
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.replays import replay_job
from tests.support.tables import tables_holding

SECRET = "only-in-this-job"


def age(job, days):
    moment = timezone.now() - timedelta(days=days)
    Job.objects.filter(pk=job.pk).update(created_at=moment, finished_at=job.finished_at and moment)
    return job


def test_contents_go_after_14_days_and_jobs_after_400(run, api, capsys, monkeypatch):
    monkeypatch.setattr(retention, "BATCH_SIZE", 1)
    recent, old, older, expired = (age(run("steps"), days) for days in (13, 15, 399, 401))
    summary = api.get(f"/jobs/{old.pk}/summary").json()

    call_command("prune", "--dry-run")
    call_command("prune")

    assert capsys.readouterr().out.count("1 jobs, and the checkpoints and trace contents of 2") == 2
    checkpoints = {"checkpoints", "checkpoint_blobs", "checkpoint_writes"}
    assert checkpoints <= tables_holding(recent.pk)
    assert not checkpoints & (tables_holding(old.pk) | tables_holding(older.pk))
    index_jobs()
    assert tables_holding(expired.pk) == set()
    assert api.get(f"/jobs/{old.pk}/summary").json() == summary
    assert api.get(f"/jobs/{old.pk}").json()["output"] == old.output
    spans = api.get(f"/jobs/{old.pk}/trace").json()["spans"]
    assert [(span["name"], span["input"], span["output"]) for span in spans] == [
        ("step", None, None)
    ] * 3
    assert retention.prune() == retention.Pruned(jobs=0, contents=0)


def test_an_unfinished_job_and_an_open_review_are_never_touched(run):
    jobs = [age(run("asks"), 999), age(run("echo", {"confidence": 0.1}), 999)]
    before = [tables_holding(job.pk) for job in jobs]

    assert retention.prune() == retention.Pruned(jobs=0, contents=0)
    assert [tables_holding(job.pk) for job in jobs] == before


def test_zero_days_keeps_for_ever(run, settings):
    settings.AGENTOPS_KEEP_JOBS_DAYS = settings.AGENTOPS_KEEP_CONTENTS_DAYS = 0
    age(run("echo"), 999)

    assert retention.prune() == retention.Pruned(jobs=0, contents=0)


def test_an_erased_job_leaves_nothing_in_any_table(run, member):
    job = run("steps", {"text": SECRET})
    give_feedback(job_id=job.pk, caller=Caller(member), positive=False, comment=SECRET)
    enqueue(channel="webhook", key="k", payload={"text": SECRET}, job_id=job.pk)
    assert len(tables_holding(SECRET)) >= 5

    retention.erase_job(job_id=job.pk, caller=SYSTEM)

    assert tables_holding(SECRET) == set()
    index_jobs()  # Its id waits there, to be taken out of the counts.
    assert tables_holding(job.pk) == set()


def test_replays_go_with_their_job_and_one_that_is_unfinished_stops_the_erasure(run, member):
    job = run("steps", {"text": SECRET})
    replay = run_here(replay_job(job_id=job.pk, caller=Caller(member)).pk)
    again = replay_job(job_id=replay.pk, caller=Caller(member))

    with pytest.raises(Conflict, match=f"{again.pk} is queued"):
        retention.erase_job(job_id=job.pk, caller=SYSTEM)
    run_here(again.pk)
    retention.erase_job(job_id=job.pk, caller=SYSTEM)

    assert tables_holding(SECRET) == set()


def test_an_admin_is_told_of_a_replay_and_can_keep_it(run, member, admin_client):
    job = run("echo")
    replay, page = (
        replay_job(job_id=job.pk, caller=Caller(member)),
        f"/admin/jobs/job/{job.pk}/delete/",
    )

    assert "1 job: " in admin_client.get(page).text
    admin_client.post(page, {"extent": "job"})

    assert Job.objects.get() == replay


def test_an_unfinished_job_cannot_be_erased(run):
    with pytest.raises(Conflict, match="Cancel it"):
        retention.erase_job(job_id=run("asks").pk, caller=SYSTEM)
