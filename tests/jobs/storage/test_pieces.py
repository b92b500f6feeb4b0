import random
from collections import defaultdict
from contextlib import suppress
from datetime import timedelta
from uuid import uuid4

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from langchain_core.messages import HumanMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import StateUpdate

from jobs.errors import Conflict, NotFound
from jobs.models import Job, Piece, Span, Thread
from jobs.models.piece import MARK, containing
from jobs.runtime.inline import run_here
from jobs.services import retention, threads
from jobs.services.forgetting import delete_run, drop_history
from jobs.services.lifecycle import hand_on, lock_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.repeats import Extent
from jobs.services.replays import replay_job
from jobs.services.state import edit_state, read_history, read_state
from jobs.storage import checkpointer, pieces
from jobs.storage.checkpoint_history import TABLES, list_checkpoints
from jobs.storage.leases import claim
from tests.support.factories import JobFactory
from tests.support.graphs import MANIFEST
from tests.support.graphs.memoir import ACTS, prose
from tests.support.tables import tables_holding


def copy_of(thread, caller):
    return threads.copy_thread(
        caller=caller, thread_id=thread.pk, metadata={}, copy_id=uuid4(), ttl=None
    )


@pytest.fixture
def say(turn, thread, settings):
    settings.AGENTOPS_GRAPHS = MANIFEST

    def start(*plan, on=thread, text="Go on.", **request):
        on.refresh_from_db()
        input = {"messages": [{"role": "user", "content": text}], "plan": list(plan)}
        job = turn(on, "memoir", input=input, **request)
        assert not job.error
        on.refresh_from_db()
        return job

    return start


@pytest.fixture
def echo(turn, thread, settings):
    settings.AGENTOPS_GRAPHS = MANIFEST
    return lambda **input: turn(thread, "echo", input=input)


@pytest.fixture
def caller(member):
    return Caller(member)


@pytest.fixture
def in_memory(monkeypatch):
    """By key, LangGraph's own saver, which is given all that ours are."""
    savers = defaultdict(InMemorySaver)

    def also_in_memory(kind, name):
        ours = getattr(kind, name)

        def both(self, config, *arguments, **named):
            place = {"configurable": config["configurable"] | {"thread_id": ""}}
            getattr(savers[self._key], name)(place, *arguments, **named)
            return ours(self, config, *arguments, **named)

        monkeypatch.setattr(kind, name, both)

    for kind in (checkpointer.JobCheckpointer, checkpointer.StateEditor):
        for name in ("put", "put_writes"):
            also_in_memory(kind, name)
    return savers


def contents(saved):
    return {
        each.checkpoint["id"]: (each.checkpoint["channel_values"], each.pending_writes)
        for each in saved
    }


def stored(key):
    return contents(checkpointer.CheckpointReader(key, "").list(None))


def notes(saver):
    """The writes from which the latest checkpoint's `DeltaChannel` is rebuilt."""
    latest = {"configurable": {"thread_id": "", "checkpoint_ns": ""}}
    place = saver.get_tuple(latest).config
    return saver.get_delta_channel_history(config=place, channels=["notes"])["notes"]["writes"]


def conversation(caller, thread):
    return [each.content for each in read_state(caller=caller, thread=thread).values["messages"]]


@pytest.mark.parametrize("seed", range(4))
def test_every_checkpoint_reads_back_as_from_langgraphs_own_saver(
    say, thread, caller, in_memory, seed
):
    draw, live, copied = random.Random(seed), [thread], defaultdict(dict)
    jobs = [say(*(["add", number] for number in range(12)))]
    outputs = {jobs[0].pk: jobs[0].output}
    moves = ["turn", "turn", "fork", "copy", "edit", "replay", "delete_run", "drop_history"]
    seen = defaultdict(set)
    for move in ["look", *draw.sample(moves, len(moves)), "turn"]:
        on = draw.choice(live)
        on.refresh_from_db()
        plan = [[act, draw.randrange(20)] for act in draw.sample(ACTS, 4)]
        own = on.jobs.filter(left_thread=False).exclude(pk=jobs[0].pk).order_by("created_at").last()
        if move == "turn":
            jobs.append(say(*plan, on=on, text=prose(draw.random())))
        elif move == "fork":
            at = draw.choice([*read_history(caller=caller, thread=on, limit=100)])
            jobs.append(say(*plan, on=on, checkpoint=at.config["configurable"]))
        elif move == "copy":
            live.append(copy_of(on, caller))
            copied[live[-1].checkpoint_key] = stored(on.checkpoint_key)
            assert stored(live[-1].checkpoint_key) == copied[live[-1].checkpoint_key]
        elif move == "edit":
            update = StateUpdate({"messages": [HumanMessage(prose(draw.random()))]}, "measure")
            edit_state(caller=caller, thread=on, steps=[[update]])
        elif move == "replay" and own:
            with suppress(Conflict):  # The state from before it may be pruned.
                jobs.append(run_here(replay_job(job_id=own.pk, caller=Caller(caller.user)).pk))
        elif move == "delete_run" and own:
            with suppress(Conflict):
                delete_run(caller=caller, job=own)
        elif move == "drop_history":
            drop_history(caller=caller, thread_id=on.pk)
        outputs.setdefault(jobs[-1].pk, jobs[-1].output)

        for key in (each.checkpoint_key for each in live):
            ours, theirs = stored(key), contents(in_memory[key].list(None))
            new = theirs.keys() - seen[key]
            seen[key] |= new
            assert all(len(ours[each][1]) == len(theirs[each][1]) for each in new)
            if new and key not in copied and theirs.keys() == ours.keys():
                reader = checkpointer.CheckpointReader(key, "")
                assert notes(reader) == notes(in_memory[key])
            for checkpoint_id, (values, writes) in ours.items():
                inherited = copied[key].get(checkpoint_id)
                expected, expected_writes = inherited or theirs[checkpoint_id]
                if "notes" not in expected:  # A snapshot stands in for the history that went.
                    values.pop("notes", None)
                # A copy's saver in memory lacks the channels that have not changed since.
                assert values == expected or (key in copied and values | expected == values)
                assert inherited or all(write in expected_writes for write in writes)
    assert dict(Job.objects.filter(pk__in=outputs).values_list("pk", "output")) == outputs
    assert len(seen[thread.checkpoint_key]) > 3
    assert Piece.objects.exists()


def bytes_stored():
    with connection.cursor() as cursor:
        return sum(
            cursor.execute(f"SELECT sum(pg_column_size(r.*)) FROM {table} r").fetchone()[0] or 0
            for table in (*TABLES, "jobs_piece", "jobs_span", "jobs_job", "jobs_thread")
        )


@pytest.mark.parametrize("act", ["add", "write"])
def test_a_later_step_or_turn_takes_no_more_room_than_an_early_one(say, act):
    growth = []
    for turn in range(5):
        before = bytes_stored()
        say(*([act, f"{turn}.{step}"] for step in range(10)))
        growth.append(bytes_stored() - before)

    assert growth[-1] < 1.5 * growth[1]


def test_a_message_is_stored_once_and_reads_whole_everywhere(say, thread, caller):
    first, second = say(["add", "once"]), say(["subgraph", 2], ["send", 3])

    text = prose("once")
    assert sum(bytes(piece.body).count(text.encode()) for piece in Piece.objects.all()) == 1
    assert tables_holding(text[:200]) <= {"jobs_piece", "search_entry"}
    for state in (
        first.output,
        second.output,
        thread.values,
        second.spans.get(name="add_inside").input,
    ):
        assert state["messages"][1]["content"] == text
    assert conversation(caller, thread)[1] == text
    assert ["act", "measure"] in [each.next for each in list_checkpoints(second)]


def test_a_copy_outlives_the_erasure_of_its_original_and_lacks_its_later_text(say, thread, caller):
    say(["add", "shared"])
    twin = copy_of(thread, caller)
    later = say(["add", "private"])

    retention.erase_job(job_id=later.pk, caller=SYSTEM)

    assert not tables_holding("<private>")
    assert conversation(caller, twin) == ["Go on.", prose("shared")]
    threads.delete_thread(caller=caller, thread=twin)
    assert not Piece.objects.exists()


def test_a_replay_holds_only_what_led_to_its_checkpoint(run):
    job = run("memoir", {"plan": [["add", "early"], ["add", "late"]]})
    between = list_checkpoints(job)[2].checkpoint_id
    replay = replay_job(job_id=job.pk, caller=Caller(job.owner), checkpoint_id=between)

    retention.erase_job(job_id=job.pk, caller=SYSTEM, extent=Extent.JOB)

    assert not tables_holding("<late>")
    replies = run_here(replay.pk).output["messages"]
    assert [each["content"] for each in replies] == [prose("early"), prose("late")]


def test_a_deleted_threads_jobs_keep_their_output_until_they_are_pruned(say, thread, caller):
    job = say(["add", "kept"])

    threads.delete_thread(caller=caller, thread=thread)

    assert Job.objects.get().output == job.output
    assert Span.objects.get().output["messages"][0]["content"] == prose("kept")
    Job.objects.update(finished_at=timezone.now() - timedelta(days=3650))
    retention.prune()
    assert not tables_holding("<kept>")


def test_deleting_a_run_whose_history_was_dropped_leaves_the_state_whole(echo, thread, caller):
    first = echo(odd=[prose(1)])
    echo(text="again")
    drop_history(caller=caller, thread_id=thread.pk)

    delete_run(caller=caller, job=first)

    [(values, _)] = stored(thread.checkpoint_key).values()
    assert (values["odd"], values["text"]) == ([prose(1)], "AGAIN")


def test_a_read_that_a_deletion_overtakes_gives_the_later_state(say, thread, caller, monkeypatch):
    say(["add", "stays"])
    last = say(["add", "goes"])

    def delete_first(*arguments):
        monkeypatch.setattr(checkpointer, "join_blobs", pieces.join_blobs)
        delete_run(caller=caller, job=last)
        return pieces.join_blobs(*arguments)

    monkeypatch.setattr(checkpointer, "join_blobs", delete_first)

    assert conversation(caller, thread) == ["Go on.", prose("stays")]


def test_an_edit_is_refused_if_its_checkpoint_is_dropped_meanwhile(echo, thread, caller):
    first = echo(odd=[1])
    echo(odd=[2])
    thread.refresh_from_db()

    def drop_first(*_):
        drop_history(caller=caller, thread_id=thread.pk)
        return [[StateUpdate({"text": "edited"}, "reply")]]

    at = {"checkpoint_id": first.checkpoint_id}
    with pytest.raises(NotFound):
        edit_state(caller=caller, thread=thread, steps=drop_first, at=at)


def test_a_pruned_turns_text_goes_once_no_job_runs_on_its_thread(say, thread, caller):
    say(["add", "stays"])
    old = say(["add", "dropped"])
    delete_run(caller=caller, job=old)
    running = claim(say(to_its_end=False).pk)
    Job.objects.filter(pk=old.pk).update(finished_at=timezone.now() - timedelta(days=3650))

    retention.prune()

    assert tables_holding("<dropped>") == {"jobs_piece"}
    with transaction.atomic():
        hand_on(lock_job(running.pk))
    retention.drop_expired()
    assert not tables_holding("<dropped>")
    assert run_here(running.pk).output["messages"][1]["content"] == prose("stays")


@pytest.mark.parametrize("is_erased", [False, True])
def test_jobs_are_deleted_without_joining_their_outputs(say, is_erased):
    job = say(["add", 1])
    Job.objects.update(finished_at=timezone.now() - timedelta(days=3650))

    with CaptureQueriesContext(connection) as queries:
        retention.erase_job(job_id=job.pk, caller=SYSTEM) if is_erased else retention.prune()

    assert not Job.objects.exists()
    assert not [each for each in queries if "SELECT * FROM reachable" in each["sql"]]


def test_a_thread_that_cannot_be_swept_holds_up_no_other(say, thread, caller):
    say(["add", 1])
    other = copy_of(thread, caller)
    Piece.objects.create(scope=other.checkpoint_key, digest=b"unused", body=b"<unused>", refs=[])
    with connection.cursor() as cursor:
        cursor.execute(
            """UPDATE jobs_job SET output = jsonb_set(output, %s, '"no digest"')""", [[MARK, "1"]]
        )
    for each in (thread, other):
        Thread.objects.filter(pk=each.pk).update(has_unused_pieces=True)

    pieces.sweep_pieces()

    assert not tables_holding("<unused>")
    assert Thread.objects.only("pk").get(has_unused_pieces=True) == thread


def test_a_value_cannot_pass_for_a_reference_to_anothers_pieces(say):
    job = say(["add", "theirs"])
    with connection.cursor() as cursor:
        cursor.execute("SELECT output->%s->>1 FROM jobs_job", [MARK])
        forged = {MARK: [job.checkpoint_key, cursor.fetchone()[0]]}

    assert Job.objects.get(pk=JobFactory(output=forged).pk).output == forged


@pytest.mark.parametrize(
    ("part", "is_found"),
    [
        ({"plan": []}, True),
        ({"messages": [{"content": "Go on."}], "plan": []}, True),
        ({"messages": [{"content": prose(1), "type": "ai"}]}, True),
        ({"messages": [{"content": prose(1), "type": "human"}]}, False),
        ({"messages": [], "absent": 1}, False),
    ],
)
def test_threads_are_found_by_values_that_are_in_pieces(say, part, is_found):
    say(["add", 1])

    assert containing(Thread.objects.all(), "values", part).exists() == is_found
