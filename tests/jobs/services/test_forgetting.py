"""Whatever removes checkpoints, no conversation loses or regains a message that it should not."""

import itertools
import random
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

import pytest
from django.utils import timezone
from langgraph.types import StateUpdate

from agentops_site.access.roles import Role
from jobs.errors import Conflict
from jobs.graphs import reading
from jobs.graphs.loading import GraphUnavailable
from jobs.models import Job, Thread
from jobs.runtime.inline import run_here
from jobs.services import retention, state
from jobs.services.permissions import SYSTEM, Caller
from jobs.storage.checkpoint_history import TABLES
from jobs.storage.checkpointer import StateEditor
from tests.support import graphs
from tests.support.tables import tables_holding


def message(text):
    return {"messages": [{"type": "human", "content": text, "id": text}]}


class Chat:
    def __init__(self, api, graph, thread_id=None):
        self.api, self.graph = api, graph
        self.id = thread_id or api.post("/threads", {}, "json").json()["thread_id"]
        self.path = f"/threads/{self.id}"

    def post(self, path="", **body):
        reply = self.api.post(path if path.startswith("/") else f"{self.path}/{path}", body, "json")
        assert reply.status_code < 300, reply.content
        return reply.json() if reply.content else None

    def get(self, path=""):
        return self.api.get(self.path + path).json()

    def start(self, **body):
        return self.post("runs", **{"assistant_id": self.graph} | body)["run_id"]

    def say(self, text, **body):
        return run_here(self.start(input=message(text), **body))

    def answer(self):
        first = min(self.get("/state")["interrupts"], key=lambda each: each["value"])
        return run_here(self.start(command={"resume": {first["id"]: "yes"}}))

    def delete(self, job):
        return self.api.delete(f"{self.path}/runs/{job.pk}")

    def prune(self):
        body = {"thread_ids": [self.id], "strategy": "keep_latest"}
        return self.api.post("/threads/prune", body, "json")

    def shown(self):
        """Its messages and its open questions."""
        found = self.get("/state")
        assert (self.get()["values"] or {}).get("messages") == found["values"].get("messages")
        said = [each["content"] for each in found["values"].get("messages", ())]
        return said, sorted(each["value"] for each in found["interrupts"])

    @property
    def said(self):
        return self.shown()[0]


@pytest.fixture
def new_chat(run, settings, api):
    settings.AGENTOPS_GRAPHS = str(Path(graphs.__file__).with_name("forgetful.json"))
    return lambda graph="delta": Chat(api, graph)


@dataclass(eq=False)
class Stop:
    """How a run or an edit left its thread."""

    job: Job | None
    said: list
    asked: list = field(default_factory=list)
    # Without what a step that has not ended has added.
    settled: list | None = None
    checkpoint_id: str = ""
    # The stop whose checkpoint it stands at, if it made none.
    within: "Stop | None" = None

    @property
    def base(self):
        return self.said if self.settled is None else self.settled


class Model:
    """A thread, and what it must show: that of its last stop whose run is not deleted."""

    def __init__(self, chat, world, stops=()):
        self.chat, self.world, self.draw = chat, world, world.draw
        self.stops, self.jobs, self.is_pruned = [Stop(None, []), *stops], [], False
        self.drafted = []

    @property
    def now(self):
        return self.stops[-1]

    def add(self, job, said, asked=(), **more):
        at = self.chat.get("/state")["checkpoint"]["checkpoint_id"]
        self.stops.append(Stop(job, said, list(asked), checkpoint_id=at, **more))
        self.jobs += [job] if job else []
        self.drafted = [*self.drafted, self.now] if asked and self.world.holds else []

    def drop_draft(self):
        """New input does that. Of an unfinished draft, only the user's own message stays."""
        self.stops = [each for each in self.stops if not (each in self.drafted and each.within)]
        for each in self.drafted:
            each.asked = []
        self.drafted = []

    def say(self, word="hello", start=None):
        text = self.world.text(word)
        self.drop_draft()
        job = self.chat.say(text, **{"checkpoint_id": start.checkpoint_id} if start else {})
        said = [*(start or self.now).base, text]
        asks = {"ask": [1], "inner": [1], "both": ["left", "right"], "fail": []}
        if word in asks:
            self.add(job, said, [f"{text}: {each}" for each in asks[word]])
        else:
            self.add(job, [*said, f"re {text}"])

    def ask(self):
        self.say(
            self.draw.choice(["ask", "inner", "fail", *([] if self.world.holds else ["both"])])
        )

    def answer(self):
        if not (now := self.now).asked:
            return self.ask()
        job, (text, _, part) = self.chat.answer(), now.asked[0].rpartition(": ")
        said = [*now.said, *([] if part.isdigit() else [f"{part} of {text}"])]
        if asked := {"1": [f"{text}: 2"], "left": now.asked[1:]}.get(part):
            return self.add(job, said, asked, settled=now.base, within=now)
        return self.add(job, [*said, f"re {text}"])

    def fork(self):
        starts = [each for each in self.stops if each.checkpoint_id and not each.asked]
        self.say(start=self.draw.choice(starts) if starts else None)

    def edit(self):
        if self.now.said and not self.now.asked:
            self.chat.post(
                "state", values=message(text := self.world.text("edit")), as_node="reply"
            )
            self.add(None, [*self.now.said, text])

    def reject(self):
        text = self.world.text("doubt")
        self.drop_draft()
        job, said = self.chat.say(text), [*self.now.base, text]
        verdicts = ["rejected", "approved", *(["rerun"] if self.world.holds else [])]
        while (verdict := self.draw.choice(verdicts)) and self.world.decide(
            job, verdict
        ) == "rerun":
            run_here(job.pk)
        job.refresh_from_db()
        self.add(job, [*said, f"re {text}" if verdict == "approved" else job.notice])

    def roll_back(self):
        self.drop_draft()
        body = {"graph": self.chat.graph, "input": message(self.world.text("inner"))}
        job = run_here(self.chat.post("/jobs", thread_id=self.chat.id, **body)["id"])
        assert job.status == "waiting"
        self.chat.post(f"runs/{job.pk}/cancel?action=rollback")

    def delete(self):
        if not self.jobs:
            return
        job = self.draw.choice([self.jobs[-1], self.draw.choice(self.jobs)])
        own = next((each for each in self.stops if each.job == job), None)
        left = [each for each in self.stops if each is not own and not (own and each.within is own)]
        is_shared = own and self.now.within is own
        is_all = self.is_pruned and len(left) == 1
        reply = self.chat.delete(job)
        assert reply.status_code == (409 if is_shared or is_all else 204), reply.content
        if reply.status_code == 204:
            self.stops = left
            self.jobs.remove(job)

    def prune(self):
        if self.draw.random() < 0.5:
            assert self.chat.prune().json() == {"pruned_count": 1}
        else:
            due = {"on_expiry": "keep_latest", "expires_at": timezone.now()}
            Thread.objects.filter(pk=self.chat.id).update(**due)
            retention.drop_expired()
        if self.now.said:
            assert len(self.chat.get("/history")) == 1
            self.stops[1:], self.is_pruned = [*filter(None, [self.now.within]), self.now], True

    def copy(self):
        if not (self.world.holds and self.now.asked):  # A draft is not copied.
            twin = Chat(self.chat.api, self.chat.graph, self.chat.post("copy")["thread_id"])
            stops = [replace(self.now, job=None, within=None)] if self.now.said else []
            self.world.models.append(Model(twin, self.world, stops))

    def age(self):
        """Retention takes every finished job."""
        if not any(model.now.asked for model in self.world.models):
            Job.objects.update(finished_at=timezone.now() - timedelta(days=999))
            retention.prune()
            for model in self.world.models:
                model.jobs = []

    def erase(self):
        if self.jobs and len(self.world.models) > 1:
            retention.erase_job(job_id=self.jobs[0].pk, caller=SYSTEM)
            self.world.models.remove(self)


class World:
    MOVES = (
        *("say", "ask", "answer", "answer", "answer", "fork", "edit", "reject", "roll_back"),
        *("delete", "delete", "delete", "delete", "delete", "prune", "copy", "age", "erase"),
    )

    def __init__(self, chat, reviewer, seed, holds):
        self.draw, self.reviewer, self.holds = random.Random(seed), reviewer, holds
        self.models, self._numbers = [Model(chat, self)], itertools.count()
        rule = {"name": "Doubtful", "below_confidence": 0.5, "hold": holds}
        assert reviewer.post("/reviews/rules", rule, "json").status_code == 201

    def text(self, word):
        """Some are long enough to be stored in pieces."""
        return f"{word} {next(self._numbers)}" + "." * self.draw.choice([0, 600])

    def decide(self, job, verdict):
        path = f"/reviews/{job.review_items.get(verdict='').pk}/decide"
        reply = self.reviewer.post(path, {"verdict": verdict}, "json")
        assert reply.status_code == 200, reply.content
        return verdict


@pytest.mark.parametrize(
    ("graph", "holds", "seed"),
    [
        pytest.param(*case, marks=() if case[::2] == ("delta", 0) else pytest.mark.slow)
        for case in itertools.product(["plain", "delta"], [False, True], range(3))
    ],
)
def test_any_sequence_of_removals_leaves_each_conversation_as_it_should_be(
    new_chat, api_as, graph, holds, seed
):
    world = World(new_chat(graph), api_as("rita", Role.REVIEWER), f"{graph}{holds}{seed}", holds)
    moves = ["say", "ask", *world.draw.sample(World.MOVES * 2, 30), "say"]

    for count, move in enumerate(moves, 1):
        getattr(world.draw.choice([world.models[-1], *world.models[:1] * 2]), move)()
        for model in world.models:
            assert model.chat.shown() == (model.now.said, model.now.asked), " ".join(moves[:count])


@pytest.mark.parametrize("graph", ["plain", "delta"])
def test_after_pruning_the_latest_run_cannot_take_the_conversation_with_it(new_chat, graph):
    chat = new_chat(graph)
    first, last = chat.say("one"), chat.say("two")
    chat.prune()

    refused = chat.delete(last)

    assert (refused.status_code, "pruned" in refused.json()["detail"]) == (409, True)
    assert (chat.delete(first).status_code, chat.delete(chat.say("three")).status_code) == (
        204,
        204,
    )
    assert chat.said == ["one", "re one", "two", "re two"]


@pytest.mark.parametrize("word", ["ask", "inner", "both"])
def test_an_earlier_run_cannot_take_a_later_ones_question_with_it(new_chat, word):
    chat = new_chat()
    first, second = chat.say(word), chat.answer()

    refused = chat.delete(first)

    assert (refused.status_code, str(second.pk) in refused.json()["detail"]) == (409, True)
    chat.answer()
    whole = chat.said
    assert [chat.delete(job).status_code for job in (second, first)] == [204, 204]
    assert chat.said == whole and whole[-1] == f"re {word}"


def test_deleted_and_pruned_text_leaves_a_delta_channels_tables(new_chat):
    chat = new_chat()
    chat.say("one")
    for job in (chat.say("secret"), chat.say("three")):
        assert chat.delete(job).status_code == 204
    assert chat.said == ["one", "re one"]
    assert not tables_holding("secret") & set(TABLES)

    removal = {"messages": [{"type": "remove", "id": "re one", "content": ""}]}
    chat.post("state", values=removal, as_node="reply")
    chat.prune()

    assert chat.said == ["one"]
    assert not tables_holding("re one") & set(TABLES)


def test_a_subgraphs_own_memory_outlasts_pruning_and_the_deletion_of_an_earlier_run(new_chat):
    chat = new_chat()
    first = chat.say("recall a")
    chat.say("recall b")
    assert chat.delete(first).status_code == 204
    chat.say("recall c")
    chat.prune()
    chat.delete(chat.say("recall undone"))

    chat.say("recall d")

    assert chat.said[-2] == f"recalled {[f'recall {each}' for each in 'abcd']}"


def test_history_that_a_missing_graph_would_need_is_kept(new_chat, monkeypatch):
    chat = new_chat()
    first, _ = chat.say("one"), chat.say("two")

    def gone(name):
        raise GraphUnavailable(name)

    with monkeypatch.context() as patch:
        patch.setattr(reading, "load_graph", gone)
        assert (chat.prune().status_code, chat.delete(first).status_code) == (409, 409)
        Thread.objects.update(on_expiry="keep_latest", expires_at=timezone.now())
        retention.drop_expired()

    assert chat.said == ["one", "re one", "two", "re two"]


def test_pruning_after_another_graphs_run_keeps_the_chats_delta_channel(new_chat):
    chat = new_chat()
    chat.say("one")
    run_here(chat.start(assistant_id="echo", input={"text": "hi"}))

    assert (chat.prune().status_code, len(chat.get("/history"))) == (200, 1)

    chat.say("two")
    assert chat.said == ["one", "re one", "two", "re two"]


@pytest.mark.parametrize("how", ["delayed", "queued", "deleted"])
def test_another_graphs_run_that_leaves_nothing_does_not_hide_the_chat(new_chat, how):
    chat = new_chat()
    chat.say("one", config={"configurable": {"tone": "dry"}})
    before = {name: chat.get()[name] for name in ("metadata", "config", "status")}
    delay = 600 if how == "delayed" else 0
    other = chat.start(assistant_id="echo", input={"text": "hi"}, after_seconds=delay)
    assert chat.said == ["one", "re one"]
    assert Chat(chat.api, "delta", chat.post("copy")["thread_id"]).said == chat.said
    assert chat.get("/history")[0]["values"] == chat.get("/state")["values"]
    edits = ["edit"] if how == "delayed" else []
    for text in edits:
        chat.post("state", values=message(text), as_node="reply")

    if how == "deleted":
        chat.delete(run_here(other))
    else:
        chat.post(f"runs/{other}/cancel")

    assert chat.said == ["one", "re one", *edits]
    assert {name: chat.get()[name] for name in before} == before


def test_of_two_edits_at_once_only_the_one_that_succeeds_is_in_the_state(
    new_chat, member, monkeypatch
):
    chat, put = new_chat(), StateEditor.put
    chat.say("one")

    def overtaken(*arguments):
        monkeypatch.setattr(StateEditor, "put", put)
        chat.post("state", values=message("won"), as_node="reply")
        return put(*arguments)

    monkeypatch.setattr(StateEditor, "put", overtaken)
    with pytest.raises(Conflict):
        steps = [[StateUpdate(message("lost"), "reply")]]
        state.edit_state(caller=Caller(member), thread=Thread.objects.get(), steps=steps)
    refused = {"values": {"messages": [{"type": "remove", "id": "none", "content": ""}]}}
    assert chat.api.post(f"{chat.path}/state", refused, "json").status_code == 422

    chat.say("two")
    assert chat.said == ["one", "re one", "won", "two", "re two"]
    assert not tables_holding("lost") & set(TABLES)
