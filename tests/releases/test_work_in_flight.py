"""Work that a release left undone is done by this checkout, wherever its functions now are."""

import base64
import hmac

from redis import Redis

from tests.releases.installation import read_json
from tests.support.waiting import wait_until

# Well short of the minute that would mean a slower sweep had done it.
PROMPTLY_SECONDS = 30


def test_a_queued_job_runs_once(site):
    site.wait(site.jobs["queued"], "completed")

    assert site.steps(site.jobs["queued"]) == ["draft", "address", "finish"]


def test_a_queued_repository_is_indexed(site):
    status = "SELECT status FROM repositories_repository WHERE name = 'queued'"

    wait_until(lambda: site.value(status) == "ready", timeout=PROMPTLY_SECONDS)


def test_the_old_entries_go_quietly_although_one_names_a_function_that_is_gone(site):
    entries = [key for key in read_json(site.release / "queues.json") if key.startswith("rq:job:")]
    assert entries

    with Redis.from_url(site.stack.servers.valkey.url) as redis:
        wait_until(lambda: not redis.exists(*entries))

    assert "index_pending" not in site.worker.output
    assert "A slot's task failed" not in site.worker.output


def test_a_pending_message_arrives_with_its_old_id_body_and_secret(site):
    old = site.facts["undelivered"]

    request = site.wait_for_webhook(lambda body: body == old["body"], timeout=60)

    assert request.headers["webhook-id"] == old["id"]
    key = base64.b64decode(site.facts["webhook_secret"].removeprefix("whsec_"))
    signed = f"{old['id']}.{request.headers['webhook-timestamp']}.".encode() + request.body
    signature = base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
    assert request.headers["webhook-signature"] == f"v1,{signature}"


def test_a_firing_alert_reports_the_job_that_its_rule_had_found(site):
    request = site.wait_for_webhook(lambda body: body["type"] == "alert.updated", timeout=60)

    assert request.json["data"]["name"] == "dear reports"
    assert site.jobs["undelivered"] in [job["id"] for job in request.json["data"]["jobs"]]


def test_each_old_row_of_a_daily_task_still_belongs_to_one(site):
    """A task that lost its row would skip the run that it owes. The set-up made each one due."""
    recorded = site.facts["daily_tasks"]
    assert recorded

    # A task with no row gets a new one, with no attempt, so only old rows are counted.
    done = "SELECT task FROM scheduler_dailyrun WHERE attempts > 0 AND retry_at IS NULL"
    wait_until(
        lambda: len(site.stack.sql(done)) >= len(recorded),
        message=lambda: f"Of {recorded}, these ran: {site.stack.sql(done)}",
    )
