"""Clients can pile up four bodies in a thread's state, and a larger one loses nothing."""

from pathlib import Path

import pytest

from jobs.models import Cron, Job, Piece, Thread
from jobs.models import piece as piece_model
from jobs.runtime.inline import run_here
from jobs.services import state
from jobs.services.crons import fire_due_crons
from jobs.storage import checkpointer, pieces
from tests.support.graphs import MANIFEST
from tests.support.graphs.memoir import prose

BODY = 25_000
# Two fit in a state, and a third does not.
LARGE = 40_000


class Chat:
    def __init__(self, api, graph="plain"):
        self.api, self.graph = api, graph
        self.id = api.post("/threads", {"metadata": {"graph_id": graph}}).json()["thread_id"]
        self.path, self.row = f"/threads/{self.id}", Thread.objects.filter(pk=self.id)

    def start(self, input=None, **body):
        return self.api.post(
            f"{self.path}/runs", {"assistant_id": self.graph, "input": input, **body}
        )

    def turn(self, input=None, **body):
        reply = self.start(input, **body)
        assert reply.status_code == 200, reply.text
        return run_here(reply.json()["run_id"])

    def edit(self, values, **body):
        return self.api.post(f"{self.path}/state", {"values": values, "as_node": "ask", **body})

    def ids(self):
        return [m["id"] for m in self.api.get(f"{self.path}/state").json()["values"]["messages"]]


def said(name, size=LARGE, **state):
    return {"messages": [{"role": "user", "id": name, "content": prose(name, size)}], **state}


def removal(name):
    return {"messages": [{"role": "remove", "id": name, "content": ""}]}


def is_refused(reply):
    return reply.status_code in (400, 422) and f"may hold {4 * BODY} bytes" in reply.text


@pytest.fixture
def api(api, run, settings):
    """Only `serve` checks a body's size, so these may pass it."""
    settings.AGENTOPS_GRAPHS = Path(MANIFEST).with_name("hoarding.json")
    settings.AGENTOPS_MAX_BODY_BYTES = BODY
    return api


@pytest.mark.parametrize("graph", ["plain", "delta"])
def test_every_way_in_is_refused_until_there_is_room(api, graph):
    chat, more = Chat(api, graph), said("c")
    assert chat.edit(said("a")).status_code == 200
    job = chat.turn(said("b"))
    cron = {"assistant_id": graph, "schedule": "* * * * *", "input": more}
    assert api.post(f"{chat.path}/runs/crons", cron).status_code == 200
    Cron.objects.update(next_run_at=job.created_at)

    fire_due_crons()
    assert is_refused(chat.start(more))
    assert is_refused(chat.start(command={"update": more}))
    assert is_refused(chat.start(command={"goto": {"node": "act", "input": more}}))
    assert is_refused(api.post("/jobs", {"graph": graph, "thread_id": chat.id, "input": more}))
    assert is_refused(chat.edit(more))
    assert (chat.ids(), Job.objects.count()) == (["a", "b"], 1)

    chat.turn(said("b"))  # It replaces a message.
    chat.turn({"messages": removal("a")["messages"] + more["messages"]})
    assert chat.ids() == ["b", "c"]


def test_a_new_threads_supersteps_count(api):
    steps = [{"updates": [{"values": said(name), "as_node": "ask"}]} for name in "abc"]

    assert is_refused(
        api.post("/threads", {"metadata": {"graph_id": "plain"}, "supersteps": steps})
    )


def test_inputs_count_while_they_wait_and_after_their_run_has_failed(api):
    chat = Chat(api)
    first, second = (chat.start(said(name, does="fail")).json()["run_id"] for name in "ab")
    assert is_refused(chat.start(said("c")))
    run_here(first)
    api.get(chat.path)  # Its size is measured anew, with a run still waiting.
    assert is_refused(chat.start(said("c")))
    assert run_here(second).status == "failed"
    assert is_refused(chat.start(said("c")))


def test_a_branch_counts_from_where_it_starts(api):
    chat = Chat(api)
    one, two = (chat.edit(said(name)).json()["checkpoint"] for name in "ab")

    chat.turn(said("short", 10), checkpoint=one)
    assert is_refused(chat.start(said("c"), checkpoint=two))
    assert is_refused(chat.edit(said("c"), checkpoint=two))


def test_a_run_that_has_not_begun_makes_no_room(api):
    chat = Chat(api)
    one, _ = (chat.edit(said(name)).json()["checkpoint"] for name in "ab")

    assert chat.start(said("short", 1000), checkpoint=one, after_seconds=60).status_code == 200
    api.post("/runs/cancel", {"status": "pending"})

    assert is_refused(chat.start(said("c")))


def test_a_factory_that_failed_with_the_last_config_keeps_no_input_out(api):
    chat = Chat(api, "fussy")
    assert chat.turn(said("a", 10), config={"configurable": {"key": "wrong"}}).status == "failed"

    assert chat.turn(said("a")).status == "completed"


def test_what_the_graph_would_drop_makes_no_room(api):
    chat = Chat(api, "narrow")
    assert all(chat.edit(said(name)).status_code == 200 for name in "ab")

    assert is_refused(chat.start(removal("a") | {"does": "x" * LARGE}))


@pytest.mark.parametrize("as_job", [False, True])
def test_a_thread_past_the_limit_opens_is_answered_copied_and_shrunk(api, as_job):
    chat, first = Chat(api), said("a", 1000, does="ramble, then ask")
    if as_job:
        body = {"graph": "plain", "thread_id": chat.id, "input": first}
        job = run_here(api.post("/jobs", body).json()["id"])
        assert is_refused(api.post(f"/jobs/{job.pk}/answer", {"answer": "x" * LARGE}))
        assert api.post(f"/jobs/{job.pk}/answer", {"answer": "Yes"}).status_code == 204
        assert run_here(job.pk).status == "completed"
    else:
        chat.turn(first)
        assert is_refused(chat.start(command={"resume": "x" * LARGE}))
        assert chat.turn(command={"resume": "Yes"}).status == "completed"

    assert is_refused(chat.start(said("b", 10)))
    assert len(api.post(f"{chat.path}/copy").json()["values"]["messages"]) == 3
    assert chat.edit(None, as_node="__end__").status_code == 200
    assert chat.edit(removal("a")).status_code == 200  # It is still too large.
    assert chat.edit(removal(chat.ids()[0])).status_code == 200
    assert chat.turn(said("b", does="")).status == "completed"


def test_a_row_of_an_earlier_release_has_no_size_yet(api):
    chat = Chat(api)
    chat.turn({"does": "ramble"})
    chat.row.update(state_bytes=None)

    assert is_refused(chat.start(said("a")))
    chat.turn({"does": ""})
    assert is_refused(chat.start({"does": ""}))


def test_an_ordinary_turn_reads_no_state(api, monkeypatch):
    chat = Chat(api)
    chat.turn(said("a"))
    monkeypatch.setattr(state, "use_values", None)

    assert chat.start(said("b")).status_code == 200


def test_a_large_edit_sends_only_new_pieces_and_its_row_refers_to_them(api, monkeypatch):
    for module in (pieces, checkpointer):
        monkeypatch.setattr(module, "LARGE_BYTES", BODY)
    monkeypatch.setattr(piece_model, "_PIECES_AT_ONCE", 2)
    monkeypatch.setattr(piece_model, "_READ_FEW", f"{piece_model._READ} LIMIT 2")
    chat, sent, store = Chat(api), [], checkpointer.store_edit
    chat.edit(said("a"))
    monkeypatch.setattr(checkpointer, "store_edit", lambda rows: (sent.append(rows), store(rows)))

    chat.edit(said("b", 10))
    twin = api.post(f"{chat.path}/copy").json()["thread_id"]
    pieces.sweep_soon([chat.id, twin])

    assert 0 < len(str(sent)) < BODY
    assert Thread.objects.filter(values__messages=piece_model.MARK).count() == 2
    api.delete(chat.path)
    assert Piece.objects.values("scope").distinct().count() == 1
    for path in (f"/threads/{twin}", f"/threads/{twin}/state"):
        assert api.get(path).json()["values"]["messages"][0]["content"] == prose("a", LARGE)
