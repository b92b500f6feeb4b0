import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal
from uuid import uuid4

import pytest
from django.db import connection, transaction
from django.db.models.functions import Now
from django.utils import timezone

from jobs.outbox import services
from jobs.outbox.channels import Channel, DeliveryError, register, registry
from jobs.outbox.delivery import deliver_next, due_lanes
from jobs.outbox.http import request
from jobs.outbox.models import Lane, Message
from tests.support.delivery import deliver_due

pytestmark = pytest.mark.django_db


@pytest.fixture
def channel(loopback):
    @register
    class Chat(Channel):
        name = "chat"
        errors = {}

        def send_batch(self, messages):
            for message in messages:
                if message.key in self.errors:
                    raise self.errors[message.key]
            request("POST", loopback.url, json=[message.key for message in messages])

    yield Chat
    del registry["chat"]


def put(*keys, **options):
    for key in keys:
        services.enqueue(**{"channel": "chat", "key": key, "payload": {}, **options})


def received(server):
    return [key for call in server.accepted for key in call.json]


def seconds_until(moment):
    return pytest.approx((moment - timezone.now()).total_seconds(), abs=10)


def statuses():
    return dict(Message.objects.values_list("key", "status"))


def test_a_key_is_sent_once_however_often_it_is_written(channel, loopback, deliver):
    put("a", "a")
    deliver()
    put("a")
    deliver()

    assert received(loopback) == ["a"]
    assert statuses() == {"a": "delivered"}


def test_a_rolled_back_transaction_leaves_no_message():
    with transaction.atomic():
        put("a")
        transaction.set_rollback(True)

    assert not Message.objects.exists()


def test_payload_is_redacted_and_made_storable():
    payload = {"by": "a@x.example", "n\x00": "\ud800", "nan": float("nan"), "usd": Decimal("0.25")}

    put("a", payload=payload, verbatim={"to": "ops@x.example"})

    assert Message.objects.get().payload == {
        "by": "[email]",
        "n\ufffd": "\ufffd",
        "nan": None,
        "usd": "0.25",
        "to": "ops@x.example",
    }


def test_an_outage_costs_one_request_a_round_and_loses_nothing(channel, loopback, deliver):
    put("a", "b", "c")
    loopback.fail(503, times=None)
    deliver()
    deliver()
    assert len(loopback.requests) == 2
    assert "answered 503" in services.channel_error(channel="chat")
    assert services.backlog().pending == 3

    loopback.recover()
    deliver()

    assert received(loopback) == ["a", "b", "c"]
    assert services.channel_error(channel="chat") is None
    assert services.backlog() == services.Backlog(pending=0, failed=0, oldest_queued_at=None)


def test_waits_grow_to_a_limit(channel, loopback, deliver):
    put("a")
    loopback.down()
    waits = []
    for _ in range(12):
        deliver()
        waits.append(seconds_until(Message.objects.get().next_attempt_at))

    assert waits[6:] == [64, 128, 256, 512, 900, 900]
    assert seconds_until(Lane.objects.get().free_at) == 30


def test_retry_after_pauses_that_destination_and_no_other(channel, loopback):
    put("a", "b", destination="1")
    loopback.fail(429, retry_after=300)
    deliver_due()
    put("c", destination="2")
    deliver_due()

    assert received(loopback) == ["c"]
    assert seconds_until(Lane.objects.get(destination="1").free_at) == 300


def test_minimum_interval_spaces_the_sends(channel, loopback):
    channel.min_interval_seconds = 100
    put("a", "b")

    deliver_due()
    deliver_due()

    assert received(loopback) == ["a"]
    assert seconds_until(Lane.objects.get().free_at) == 100


def test_a_thread_waits_for_its_earlier_message_while_others_pass(channel, loopback, deliver):
    put("trigger", "resolve", thread="alert")
    put("other")
    channel.errors["trigger"] = DeliveryError("Not yet.", retry_after=60, pause_channel=False)
    deliver()
    channel.errors.clear()
    deliver()

    assert received(loopback) == ["other", "trigger", "resolve"]


def test_sending_again_repeats_the_rest_of_the_thread(channel, loopback, deliver):
    put("trigger", "resolve", thread="alert")
    put("other")
    loopback.fail(400)
    deliver()
    assert statuses() == {"trigger": "failed", "resolve": "delivered", "other": "delivered"}

    assert services.send_again(messages=Message.objects.filter(status="failed")) == 2
    deliver()

    assert received(loopback) == ["resolve", "other", "trigger", "resolve"]


@pytest.mark.parametrize(("hours", "status"), [(71, "pending"), (73, "failed")])
def test_retries_last_three_days(channel, loopback, deliver, hours, status):
    put("a")
    Message.objects.update(queued_at=Now() - timedelta(hours=hours))
    loopback.fail(500)

    deliver()

    assert statuses() == {"a": status}


def test_a_message_that_crashes_its_channel_holds_up_nothing(channel, loopback, caplog):
    put("bad", "good")
    put("orphan", channel="absent")
    channel.errors["bad"] = KeyError("a@x.example\x00")

    deliver_due()

    errors = dict(Message.objects.filter(status="pending").values_list("key", "last_error"))
    assert received(loopback) == ["good"]
    assert errors["bad"].startswith("KeyError: '[email]")
    assert errors["orphan"] == "No channel named 'absent' is registered."
    assert "a@x.example" not in caplog.text


def test_a_batch_takes_due_messages_but_one_of_a_thread(channel, loopback):
    channel.batch_size = 3
    put("a", "b", thread="t")
    put("c", "d", "e")

    deliver_due()

    assert [call.json for call in loopback.requests] == [["a", "c", "d"], ["b", "e"]]


def test_a_refused_batch_fails_only_its_bad_message(channel, loopback):
    channel.batch_size = 10
    channel.errors["b"] = DeliveryError("Too long.", permanent=True)
    put("a", "b", "c")

    deliver_due()

    assert statuses() == {"a": "delivered", "b": "failed", "c": "delivered"}
    assert received(loopback) == ["a", "c"]


def test_a_sender_that_died_leaves_its_message_for_after_the_lease(channel, loopback, deliver):
    put("a")
    channel.errors["a"] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        deliver_due()
    channel.errors.clear()
    assert (statuses(), due_lanes()) == ({"a": "pending"}, [])

    deliver()

    assert received(loopback) == ["a"]


def test_a_message_that_kills_its_sender_is_parted_from_its_batch_and_given_up(
    channel, loopback, deliver
):
    channel.batch_size = 10
    channel.errors["bad"] = KeyboardInterrupt()
    put("good", "bad")
    Message.objects.update(queued_at=Now() - timedelta(days=4))
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            deliver()

    channel.errors.clear()
    deliver()

    assert statuses() == {"good": "delivered", "bad": "failed"}
    assert received(loopback) == ["good"]


def test_a_sender_that_lost_its_lease_records_nothing(channel):
    def outlast_the_lease(self, messages):
        Lane.objects.update(lease=uuid4())
        raise DeliveryError("Late.", permanent=True)

    channel.send_batch = outlast_the_lease
    put("a")

    deliver_due()

    assert statuses() == {"a": "pending"}
    assert Lane.objects.get().lease is not None


@pytest.mark.django_db(transaction=True)
def test_racing_senders_deliver_each_message_once_and_in_order(channel, loopback):
    keys = [str(number) for number in range(40)]
    put(*keys, thread="t")
    start = threading.Barrier(4)

    def race(_):
        start.wait()
        while Message.objects.filter(status="pending").exists():
            for lane in due_lanes():
                deliver_next(lane, lease=uuid4())
        connection.close()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(race, range(4)))

    assert received(loopback) == keys


def test_pruning_removes_only_old_delivered_messages():
    put("old", "recent", "failed", "pending")
    for key, status, days in [("old", "delivered", 15), ("recent", "delivered", 13)]:
        finished_at = Now() - timedelta(days=days)
        Message.objects.filter(key=key).update(status=status, finished_at=finished_at)
    Message.objects.filter(key="failed").update(status="failed", finished_at=Now() - timedelta(99))

    assert services.prune_delivered() == 1
    assert set(statuses()) == {"recent", "failed", "pending"}


def test_discarding_a_jobs_messages_leaves_the_others():
    job_id = uuid4()
    put("mine", job_id=job_id)
    put("other", job_id=uuid4())

    services.discard_messages(job_ids=[job_id])

    assert set(statuses()) == {"other"}
