"""Lists of large values, with every limit scaled down. `tests/benchmarks` has them at full size."""

import gc
import json
import re
import tracemalloc
from hashlib import sha256
from uuid import uuid4

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st
from rest_framework.test import APIClient

from agentops_site.access.roles import Role
from evals.models import Dataset, Example, Experiment, Result
from jobs import long_replies
from jobs.console import export, long_pages
from jobs.graphs.encoding import encode
from jobs.lib.json_chunks import json_chunks
from jobs.models import Assistant, Cron, Job, Span, StoreItem, Thread, large_values, store_scope
from jobs.no_code.memories import memory_namespace
from jobs.runtime.inline import run_here
from jobs.services import state
from jobs.services.permissions import Caller
from jobs.services.threads import create_thread
from jobs.storage import history_reader, pieces
from jobs.storage.namespaces import joined
from tests.support.graphs.memoir import prose

SIZE, ROWS = 200_000, 20
NONE = st.none()


@pytest.fixture
def client(run, api_as) -> APIClient:
    client = api_as("ada", Role.ADMIN)
    client.force_login(User.objects.get(username="ada"))
    return client


@pytest.fixture
def scale_down(monkeypatch):
    def scale():
        for module in (large_values, history_reader, state):
            monkeypatch.setattr(module, "MOST_BYTES", 2 * SIZE)
        for module in (long_replies, long_pages):
            monkeypatch.setattr(module, "PART_BYTES", SIZE // 4)

    return scale


def picture(seed):
    url = f"data:image/png;base64,{prose(seed, SIZE).partition('>')[2]}"
    return {"type": "human", "id": "m", "content": [{"type": "image_url", "image_url": url}]}


def take_turn(client, thread, **input):
    body = {"assistant_id": "memoir", "input": {"plan": [], **input}}
    return run_here(client.post(f"/threads/{thread}/runs", body).json()["run_id"])


def read(client, path, body=None):
    """The reply's digest and length."""
    reply = client.get(path) if body is None else client.post(path, body)
    assert reply.status_code == 200, path
    digest, length = sha256(), 0
    for part in reply:
        digest.update(re.sub(rb'csrfmiddlewaretoken" value="\w+|>[\w ]+</time>', b"", part))
        length += len(part)
    return digest.hexdigest(), length


def peak_of(action):
    gc.disable()  # Memory must come back without it.
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()


def check(client, scale_down, requests):
    whole = {path: read(client, path, body) for path, body in requests.items()}
    scale_down()
    for path, body in requests.items():
        reply, peak = peak_of(lambda: read(client, path, body))  # noqa: B023
        assert reply == whole[path], path
        assert peak < max(ROWS * SIZE, reply[1] // 2), path


def test_a_list_is_the_same_when_it_is_never_all_in_memory(client, scale_down):
    thread = client.post("/threads", {}).json()["thread_id"]
    for number in range(ROWS):
        job = take_turn(client, thread, messages=[picture(number)])
        client.post(f"/jobs/{job.pk}/review", {})
        client.post("/threads", {"metadata": picture(number)})
        client.put("/store/items", {"namespace": ["a"], "key": str(number), "value": job.input})
    for span in range(ROWS):
        parent = job.spans.order_by("started_at")[span // 2] if span else None
        place = {"id": uuid4(), "parent_id": parent and parent.pk, "started_at": timezone.now()}
        Span.objects.create(job=job, input=picture(span), **place)

    check(
        client,
        scale_down,
        {
            f"/threads/{thread}/history": {"limit": 35},
            f"/threads/{thread}/runs?limit=100": None,
            "/threads/search": {"limit": 100},
            "/store/items/search": {"namespace_prefix": [], "limit": 100},
            f"/jobs?thread_id={thread}": None,
            f"/jobs/{job.pk}/trace": None,
            "/reviews": None,
            f"/admin/jobs/thread/{thread}/change/": None,
        },
    )


def test_a_history_of_values_that_are_stored_whole(client, scale_down, monkeypatch):
    monkeypatch.setattr(pieces.cutting, "SMALLEST_VALUE", 10 * SIZE)
    thread = client.post("/threads", {}).json()["thread_id"]
    take_turn(client, thread, messages=[picture(0)], plan=[["write", 0]] * ROWS)

    check(client, scale_down, {f"/threads/{thread}/history": {"limit": 1000}})


def test_examples_and_experiments_are_never_all_in_memory(client, scale_down):
    dataset = Dataset.objects.create(name="pictures", graph="memoir")
    first, second = (Experiment.objects.create(source="dataset") for _ in range(2))
    for key in map(str, range(ROWS)):
        said = {"key": key, "input": {"messages": [picture(key)]}}
        Example.objects.create(dataset=dataset, **said)
        for each in (first, second):
            Result.objects.create(experiment=each, fingerprint=key, is_done=True, score=5, **said)

    experiment = f"/admin/evals/experiment/{second.pk}"
    pages = [f"{experiment}/{page}" for page in ("change/", "csv/", f"compare/?with={first.pk}")]
    pages += ["/admin/evals/example/", "/admin/evals/example/export/"]
    check(client, scale_down, dict.fromkeys(pages))


def test_a_value_whose_pieces_are_swept_before_its_turn_is_read_again(client):
    thread = client.post("/threads", {}).json()["thread_id"]
    take_turn(client, thread, report=prose(1))
    (listed,) = large_values.sparingly(Thread.objects.all(), 1)

    pieces.delete_pieces([listed.checkpoint_key])
    Thread.objects.update(values={"report": "newer"})

    assert listed.values == {"report": "newer"}


def test_a_row_that_is_erased_before_its_turn_does_not_shorten_the_page(run, scale_down, rf):
    run("echo", {"text": prose(1, SIZE)})
    scale_down()
    jobs = list(large_values.sparingly(Job.objects.all(), 50))
    Job.objects.all().delete()

    with pytest.raises(long_replies.Unavailable, match="Try again"):
        long_replies.long_json(rf.get("/"), (job.input for job in jobs))


def test_an_id_that_another_user_has_taken_since_gives_nothing_of_theirs(
    client, api_as, scale_down
):
    made = {"graph_id": "memoir", "assistant_id": str(uuid4())}
    client.post("/assistants", made | {"metadata": picture(1)})
    client.post("/assistants", {"graph_id": "memoir", "metadata": picture(2)})
    scale_down()
    parts = iter(client.post("/assistants/search", {"metadata": {"id": "m"}}))
    next(parts)

    client.delete(f"/assistants/{made['assistant_id']}")
    assert api_as("bo").post("/assistants", made | {"metadata": {"of": "bo"}}).status_code == 200

    with pytest.raises(Assistant.DoesNotExist):
        b"".join(parts)


def test_a_list_with_a_cursor_skips_a_row_that_is_erased_before_its_turn(client, run, scale_down):
    oldest, middle, newest = (run("echo", {"text": prose(each, SIZE)}) for each in range(3))
    scale_down()
    reply = client.get("/jobs")
    Job.objects.filter(pk=middle.pk).delete()

    listed = json.loads(reply.getvalue())["results"]

    assert [each["id"] for each in listed] == [str(newest.pk), str(oldest.pk)]


def test_an_export_keeps_no_cursor_while_its_client_reads(client, scale_down, monkeypatch):
    dataset = Dataset.objects.create(name="texts", graph="memoir")
    for key in "abcde":
        Example.objects.create(dataset=dataset, key=key, input={"text": prose(key, SIZE)})
    whole = client.get("/admin/evals/example/export/").getvalue()
    scale_down()
    monkeypatch.setattr(export, "ROWS_PER_CHUNK", 2)

    reply = client.get("/admin/evals/example/export/")
    first = next(iter(reply))

    with connection.cursor() as cursor:
        assert cursor.execute("SELECT name FROM pg_cursors").fetchall() == []
    assert len(first) < len(whole) and first + reply.getvalue() == whole


def test_an_agents_memories_and_schedules_are_never_all_in_memory(agents, scale_down):
    agent, owner = agents.make(), User.objects.get(pk=agents.console.session["_auth_user_id"])
    place = {"scope": store_scope(owner.pk, ""), "namespace": joined(memory_namespace(agent.pk))}
    for key in map(str, range(ROWS)):
        StoreItem.objects.create(key=key, value={"text": prose(key, SIZE)}, **place)
        payload = {"input": {"messages": [{"role": "user", "content": prose(key, SIZE)}]}}
        Cron.objects.create(assistant=agent, owner=owner, schedule="0 0 * * *", payload=payload)

    tabs = (f"/admin/no_code/agent/{agent.pk}/{tab}/" for tab in ("memory", "schedules"))
    check(agents.console, scale_down, dict.fromkeys(tabs))


def test_pruning_holds_one_thread_at_a_time(client):
    caller, metadata = Caller(User.objects.get(username="ada")), picture(0)
    made = [create_thread(caller=caller, metadata=metadata)[0].pk for _ in range(ROWS)]
    body = {"thread_ids": made, "strategy": "keep_latest"}
    client.post("/threads/prune", body | {"thread_ids": made[:1]})  # The first loads modules.

    reply, peak = peak_of(lambda: client.post("/threads/prune", body))

    assert reply.json() == {"pruned_count": ROWS} and peak < ROWS * SIZE


@given(
    st.recursive(
        NONE | st.integers(0, 10),
        lambda inner: (
            st.lists(inner) | st.dictionaries(st.text('0}"a'), st.lists(inner) | st.none())
        ),
        max_leaves=8,
    )
)
def test_json_in_chunks_is_the_json_of_the_whole(value):
    def lazy(each):
        if isinstance(each, dict):
            return {name: lazy(member) for name, member in each.items()}
        return (lazy(item) for item in each) if isinstance(each, list) else each

    assert b"".join(json_chunks(lazy(value), encode)) == encode(value)
