import json
import re

import pytest
from django.db import connection

from jobs import signals
from jobs.models import Purpose, Question
from jobs.outbox import receivers
from jobs.outbox.job_payloads import fill_in
from jobs.outbox.models import Message, Webhook
from jobs.runtime.inline import run_here
from jobs.services.lifecycle import finish
from jobs.services.permissions import Caller
from jobs.services.questions import answer_question
from jobs.states import JobStatus
from tests.support.factories import JobFactory

# Ends with the same SQLSTATE as a statement that passes its time limit.
TIME_OUT = "SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5)"


@pytest.fixture
def webhook(db, loopback):
    events = ["job.finished", "job.waiting"]
    return Webhook.objects.create(name="CI", url=loopback.url, events=events)


def test_a_finished_job_arrives_as_the_api_gives_it_but_redacted(
    run, api, webhook, loopback, deliver
):
    job = run("echo", {"text": "from ann@x.example"})
    deliver()

    (request,) = loopback.requests
    served = api.get(f"/jobs/{job.pk}").content.decode()
    assert "ann@x.example" in served
    assert request.json["type"] == "job.finished"
    assert request.json["data"] == json.loads(re.sub("(?i)ann@x.example", "[email]", served))
    assert Message.objects.get().job_id == job.pk


def test_waiting_arrives_before_finished_through_an_outage(run, api, webhook, loopback, deliver):
    loopback.down()
    job = run("asks")
    deliver()
    api.post(f"/jobs/{job.pk}/cancel")
    loopback.up()
    deliver()

    waiting, finished = (request.json for request in loopback.accepted)
    assert (waiting["type"], finished["data"]["status"]) == ("job.waiting", "cancelled")
    assert waiting["data"]["question"]["id"] == str(Question.objects.get().pk)


def test_large_fields_are_redacted_outside_the_jobs_transaction_and_arrive_as_they_were(
    run, member, webhook, loopback, deliver
):
    long = "ann@x.example " + "word " * 20_000
    job = run("asks", {"questions": [long]})
    answer_question(job_id=job.pk, answer="Yes", caller=Caller(member), deliver=False)
    run_here(job.pk)
    assert all(len(str(message.payload)) < 5000 for message in Message.objects.all())

    deliver()

    waiting, finished = (request.json for request in loopback.requests)
    redacted = long.replace("ann@x.example", "[email]")
    assert set(waiting) == {"type", "timestamp", "data"}
    assert (waiting["data"]["question"]["value"], waiting["data"]["output"]) == (redacted, None)
    assert waiting["data"]["questions"] == [waiting["data"]["question"]]
    assert finished["data"]["input"] == {"questions": [redacted]}
    assert (finished["data"]["output"]["questions"], finished["data"]["questions"]) == (
        [redacted],
        [],
    )


def test_each_wait_of_a_job_is_announced(run, member, webhook):
    job = run("asks", {"questions": ["First?", "Second?"]})
    answer_question(job_id=job.pk, answer="Yes", caller=Caller(member), deliver=False)
    run_here(job.pk)

    asked = Message.objects.order_by("pk").values_list("payload__data__question__value", flat=True)
    assert list(asked) == ["First?", "Second?"]


def test_only_active_subscribers_hear_and_only_of_production_jobs(webhook, loopback):
    Webhook.objects.create(name="off", url=loopback.url, events=webhook.events, is_active=False)
    Webhook.objects.create(name="other", url=loopback.url, events=["job.waiting"])
    jobs = {purpose: JobFactory(purpose=purpose) for purpose in Purpose}

    for job in jobs.values():
        finish(job, JobStatus.CANCELLED)

    assert list(Message.objects.values_list("job_id", "destination")) == [
        (jobs[Purpose.PRODUCTION].pk, str(webhook.pk))
    ]


def test_without_a_webhook_a_job_costs_one_query(db, django_assert_num_queries):
    job = JobFactory(completed=True)

    with django_assert_num_queries(1):
        receivers.job_finished(job=job, state={})


def test_a_payload_that_is_too_large_to_store_in_time_is_still_made_whole(run, webhook):
    job = run("echo", {"text": "word " * 20_000})
    message = Message.objects.get()

    def time_out_updates(execute, sql, params, *rest):
        if sql.startswith("UPDATE"):
            sql, params = TIME_OUT, None
        return execute(sql, params, *rest)

    with connection.execute_wrapper(time_out_updates):
        fill_in(message)

    assert message.payload["data"]["input"] == job.input
    assert Message.objects.get().payload["data"]["input"] is None


@pytest.mark.parametrize("graph", ["echo", "asks"])
def test_a_message_whose_insert_times_out_is_not_lost(run, webhook, monkeypatch, graph):
    faults = [TIME_OUT] * 2

    def enqueue_webhook(enqueue=receivers.enqueue_webhook, **message):
        if faults:
            connection.cursor().execute(faults.pop())
        enqueue(**message)

    monkeypatch.setattr("jobs.lib.db.RETRY_SECONDS", 0)
    monkeypatch.setattr(receivers, "enqueue_webhook", enqueue_webhook)
    job = run(graph)

    assert (job.error, Message.objects.get().job_id) == (None, job.pk)


def test_a_receiver_that_always_times_out_costs_neither_the_result_nor_the_message(
    run, webhook, monkeypatch
):
    def too_slow(**kwargs):
        connection.cursor().execute(TIME_OUT)

    monkeypatch.setattr("jobs.lib.db.RETRY_SECONDS", 0)
    signals.job_finished.connect(too_slow)
    try:
        job = run("echo")
    finally:
        signals.job_finished.disconnect(too_slow)

    assert (job.status, Message.objects.get().job_id) == ("completed", job.pk)
