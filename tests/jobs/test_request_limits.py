"""Input at a stated limit is served, and past it is refused in words that name the limit."""

import json

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from hypothesis import given
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.lib import json_input
from jobs.lib.json_input import parse_json
from jobs.lib.json_values import metadata_pairs
from jobs.models import Assistant, Cron, Thread
from jobs.models.piece import containing
from tests.support.agents import MANIFEST

RUN = {"assistant_id": "notes"}
ITEM = {"namespace": ["a"], "key": "k", "value": {}}
ID = "00000000-0000-4000-8000-000000000000"


def keys(count):
    return {f"k{n}": n for n in range(count)}


@pytest.fixture
def api(api, settings):
    settings.AGENTOPS_GRAPHS = MANIFEST
    return api


@pytest.mark.parametrize(
    ("call", "most", "body"),
    [
        ("POST /threads/search", 1000, lambda n: {"values": keys(n)}),
        ("POST /threads/count", 1000, lambda n: {"metadata": {"a": keys(n - 1)}}),
        ("POST /threads/count", 20, lambda n: {"values": {"a": [{"b": 0}] * n}}),
        ("POST /threads/count", 20, lambda n: {"metadata_any": [{"a": [0]}] * n + [keys(1)] * 50}),
        ("POST /store/items/search", 1000, lambda n: {"filter": {"a": [0] * (n - 1)}}),
        ("POST /threads/search", 1000, lambda n: {"select": ",".join(["status"] * n)}),
        ("POST /threads/search", 10_000, lambda n: {"ids": [ID] * n}),
        ("POST /assistants/search", 100_000, lambda n: {"name": "a" * n}),
        ("POST /store/items/search", 1000, lambda n: {"filter": keys(n)}),
        ("POST /store/namespaces", 100, lambda n: {"suffix": ["*"] * n}),
        ("POST /store/namespaces", 2000, lambda n: {"prefix": ["a" * (n - 1)]}),
        ("PUT /store/items", 32, lambda n: ITEM | {"index": ["{" + ",".join("a" * n) + "}"]}),
        ("POST /runs", 1000, lambda n: RUN | {"config": {"tags": [*keys(n)]}}),
        ("POST /runs", 1000, lambda n: RUN | {"command": {"goto": ["one"] * n}}),
        ("POST /runs", 1000, lambda n: RUN | {"command": {"update": keys(n)}}),
        ("POST /jobs", 50, lambda n: {"graph": "notes", "input": {}, "tags": [*keys(n)]}),
        ("GET /jobs", 100, lambda n: {"tag": [*keys(n)]}),
        ("GET /reports/usage", 100, lambda n: {"q": ["%" * (each + 1) for each in range(n)]}),
        ("GET /jobs", 1000, keys),
    ],
)
def test_a_limit_is_reached_and_not_passed(api, call, most, body):
    method, path = call.lower().split()

    within, past = (getattr(api, method)(path, body(count)) for count in (most, most + 1))

    assert within.status_code < 300, within.text
    assert past.status_code in (400, 422) and f"{most:,} " in past.text


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/threads/search", {"select": "[" * 3000}, "select: JSON may be nested 64"),
        ("/store/namespaces", {"prefix": ["*"] * 50_000}, "prefix: A filter may hold 1,000"),
        ("/store/items/search", {"filter": {"a" * 2000: keys(100)}}, "100,000 characters"),
        ("/threads", {"metadata": {"a": [0] * 500_000}}, "500,000 values"),
    ],
)
def test_a_small_body_that_would_cost_much_is_refused(api, path, body, cause):
    reply = api.post(path, body)

    assert reply.status_code == 422 and cause in reply.json()["detail"]


@pytest.mark.parametrize("page", ["axes/accessattempt/?path_info", "outbox/message/?channel"])
def test_the_consoles_lists_take_any_filter_and_a_bounded_search(admin_client, page):
    assert admin_client.get(f"/admin/{page}=%00").status_code == 200
    assert admin_client.get(f"/admin/{page}=a&q={'a+' * 1000}").status_code == 200
    refused = admin_client.get(f"/admin/{page}=a&q={'a+' * 1001}")
    assert refused.status_code == 400 and "1,000 words" in refused.text


@pytest.mark.parametrize(
    ("model", "path", "body"),
    [
        (Thread, "/threads", {}),
        (Assistant, "/assistants", {"graph_id": "notes"}),
        (Cron, "/runs/crons", RUN | {"schedule": "0 0 * * *"}),
    ],
)
def test_merged_metadata_grows_no_larger_than_a_body_and_can_shrink(
    api, settings, model, path, body
):
    settings.AGENTOPS_MAX_BODY_BYTES = 1000
    key = api.post(path, body).json()[f"{model._meta.model_name}_id"]
    row = model.objects.filter(pk=key)

    def merge(**metadata):
        return api.patch(f"{path}/{key}", {"metadata": metadata})

    assert merge(a="x" * 600).status_code == 200
    refused = merge(b="x" * 600)
    assert refused.status_code == 422 and "1000 bytes" in refused.json()["detail"]
    assert "b" not in row.get().metadata

    row.update(metadata={"a": "x" * 2000, "b": "x" * 2000})
    assert merge(a=None).json()["metadata"] == {"a": None, "b": "x" * 2000}
    assert merge(c=1).status_code == 422


def test_a_graphs_own_input_is_no_list_of_the_servers(api):
    body = RUN | {"input": [0] * 5000, "metadata": keys(5000), "context": {"text": "," * 2_100_000}}

    assert api.post("/runs", body).status_code == 200


texts = st.text(',[]{}"\\a', max_size=4)
values = st.recursive(
    texts | st.just(0), lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=6
)


def count(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(count, inner))


@given(values, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_values_are_counted_exactly_whatever_the_texts_hold(value, encoding):
    data, size = json.dumps([value]).encode(encoding), count([value])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_input, "MOST_VALUES", size)
        assert parse_json(data, subject="It") == [value]
        patch.setattr(json_input, "MOST_VALUES", size - 1)
        with pytest.raises(InvalidInput, match="values at most"):
            parse_json(data, subject="It")


def test_a_search_by_values_has_no_condition_for_each_key(db):
    with CaptureQueriesContext(connection) as queries:
        containing(Thread.objects.all(), "values", keys(1000))

    assert 0 < queries[0]["sql"].count("@>") < 20


def test_many_patterns_are_one_condition(api):
    kept, _ = (api.post("/threads", {"metadata": {"n": n}}).json() for n in (100, 99))
    patterns = [{"n": n} for n in range(100)]

    with CaptureQueriesContext(connection) as queries:
        found = api.post("/threads/search", {"exclude_metadata": patterns}).json()

    assert found == [kept]
    assert max(each["sql"].count("@>") for each in queries) == 1


def test_a_long_name_is_not_spelled_out_for_each_value_below_it():
    assert list(metadata_pairs({"a" * 1001: keys(3), "b": {"c": 1}})) == [("b.c", "1")]
