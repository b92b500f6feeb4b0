import time
from uuid import uuid4

import pytest
from django.utils import timezone

from jobs.models import Job
from jobs.storage import streams
from jobs.storage.stream_reader import BEGINNING, _events_in
from tests.support.waiting import wait_until


def new_stream():
    return streams.RunStream(Job(id=uuid4(), claimed_at=timezone.now()))


@pytest.fixture
def read(redis):
    def events(stream, after=BEGINNING):
        return _events_in(redis.xrange(stream.key, f"({after}"), after)

    return events


@pytest.fixture
def crowded(monkeypatch):
    """Other runs stream, and what may gather does so until its own run has something urgent."""
    monkeypatch.setattr(streams, "PAUSE_SECONDS", 3600)
    monkeypatch.setattr(streams, "_sender", streams._Sender())
    streams._sender._gathering_until = time.monotonic() + 3600


def test_a_replys_first_words_go_ahead_and_later_ones_go_together(crowded, read, redis):
    stream = new_stream()
    for count in range(1, streams.FIRST_EVENTS + 1):
        stream.send("messages", b"first")
        wait_until(lambda count=count: len(read(stream)) == count)

    for word in (b"a", b"b", b"c"):
        stream.send("messages", word)
    stream.close(complete=False)

    events = read(stream)
    assert [each.data for each in events[streams.FIRST_EVENTS :]] == [b"a", b"b", b"c"]
    assert redis.xlen(stream.key) < len(events)
    for place, event in enumerate(events, 1):
        assert read(stream, event.id) == events[place:]


def test_one_runs_first_word_does_not_cut_short_what_another_gathers(crowded, read, redis):
    talking, starting = new_stream(), new_stream()
    for _ in range(streams.FIRST_EVENTS):
        talking.send("messages", b"first")
    talking.close(complete=False)

    talking.send("messages", b"later")
    starting.send("messages", b"first")
    starting.close(complete=False)

    assert (len(read(talking)), len(read(starting))) == (streams.FIRST_EVENTS, 1)
    assert redis.ttl(starting.key) > 0


def test_while_many_runs_stream_their_first_words_go_together(crowded, read, monkeypatch):
    sendings, send = [], streams._send
    monkeypatch.setattr(streams, "_send", lambda *sent: (send(*sent), sendings.append(sent[0])))
    streams._sender._urgent_from = time.monotonic() + 3600
    runs = [new_stream() for _ in range(3)]
    for stream in runs:
        stream.send("messages", b"first")
        time.sleep(0.01)  # Enough for the sender to take it, if it were to.

    streams._sender._urgent_from = 0
    runs[0].close(complete=False)

    assert [set(batches) for batches in sendings] == [set(runs)]


def test_gathered_words_go_by_themselves_when_their_time_is_up(read):
    runs = [new_stream() for _ in range(5)]

    for _ in range(20):
        for stream in runs:
            stream.send("messages", b"word")

    wait_until(lambda: all(len(read(stream)) == 20 for stream in runs))


def test_only_the_newest_events_are_kept(read, monkeypatch):
    monkeypatch.setattr(streams, "MOST_EVENTS", 4)
    stream = new_stream()

    for number in range(10):
        stream.send("messages", b"%d" % number)
        stream.close(complete=False)

    assert [each.data for each in read(stream)] == [b"6", b"7", b"8", b"9"]


@pytest.mark.parametrize("complete", [True, False])
def test_a_key_that_is_made_anew_after_a_flush_expires(redis, read, monkeypatch, complete):
    monkeypatch.setattr(streams, "RENEW_SECONDS", 3600)
    stream = new_stream()
    stream.send("messages", b"lost")
    wait_until(lambda: redis.ttl(stream.key) > 0)
    redis.flushall()
    stream.send("messages", b"kept")
    wait_until(lambda: read(stream))

    stream.close(complete=complete)

    assert redis.ttl(stream.key) > 0


def test_what_a_cancelled_run_still_sends_does_not_put_its_expiry_off(redis, read, monkeypatch):
    monkeypatch.setattr(streams, "RENEW_SECONDS", 3600)
    stream = new_stream()
    stream.send("messages", b"word")
    wait_until(lambda: read(stream))
    streams.announce(Job(id=stream.run_id, status="cancelled"))
    wait_until(lambda: 0 < redis.ttl(stream.key) <= streams.KEEP_AFTERWARDS_SECONDS)

    stream.send("messages", b"late")
    stream.close(complete=False)

    assert 0 < redis.ttl(stream.key) <= streams.KEEP_AFTERWARDS_SECONDS
