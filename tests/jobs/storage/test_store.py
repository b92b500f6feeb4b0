from datetime import timedelta
from uuid import uuid4

import pytest
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from langgraph.store.base import PutOp
from langgraph.store.memory import InMemoryStore

from jobs.models import StoreItem
from jobs.storage.store import SemanticIndex, Store, StoreInputError
from jobs.storage.store_reach import StoreReach

labels = st.sampled_from(["a", "ab", "a%", "_", "é", "a\\", "[a]"])
namespaces = st.lists(labels, min_size=1, max_size=3).map(tuple)
patterns = st.lists(labels | st.just("*"), max_size=2).map(tuple)
numbers = st.integers(-3, 12)
values = st.fixed_dictionaries(
    {"n": numbers, "0": st.fixed_dictionaries({"in": st.sampled_from(["x", None, [1]])})}
)
filters = st.one_of(
    st.just({}),
    st.fixed_dictionaries(
        {
            "n": numbers
            | st.dictionaries(st.sampled_from(["$gt", "$lte", "$ne", "$eq"]), numbers, min_size=1)
        }
    ),
    st.fixed_dictionaries({"0": st.fixed_dictionaries({"in": st.sampled_from(["x", None, [1]])})}),
    st.just({"absent": {"$ne": 1}}),
)
writes = st.lists(st.tuples(namespaces, st.sampled_from("kl"), st.none() | values), max_size=10)


@settings(max_examples=80, suppress_health_check=list(HealthCheck))
@given(
    writes=writes,
    prefix=st.lists(labels, max_size=1).map(tuple),
    wanted=filters,
    start=patterns,
    end=patterns,
    depth=st.integers(1, 3),
)
def test_it_answers_as_langgraphs_own_store_does(db, writes, prefix, wanted, start, end, depth):
    ours, theirs = Store(StoreReach(str(uuid4()))), InMemoryStore()
    final = {(namespace, key): value for namespace, key, value in writes}
    for namespace, key, value in writes:
        ours.delete(namespace, key) if value is None else ours.put(namespace, key, value)
    # Only what stays, as LangGraph's goes on listing a namespace that has been emptied.
    for (namespace, key), value in final.items():
        if value is not None:
            theirs.put(namespace, key, value)

    def answers(store):
        found = store.search(prefix, filter=wanted, limit=100)
        listed = store.list_namespaces(prefix=start, suffix=end, max_depth=depth)
        return {(item.namespace, item.key): item.value for item in found}, listed

    assert answers(ours) == answers(theirs)


def test_reading_renews_an_items_time_unless_it_is_asked_not_to(db):
    store = Store(StoreReach("site"))
    store.put(("a",), "k", {"text": "\x00"}, ttl=60)
    soon = timezone.now() + timedelta(minutes=1)
    StoreItem.objects.update(expires_at=soon)

    store.get(("a",), "k", refresh_ttl=False)
    assert StoreItem.objects.get().expires_at == soon
    store.search(("a",))
    assert StoreItem.objects.get().expires_at > soon

    StoreItem.objects.update(expires_at=soon - timedelta(hours=1))
    assert (store.get(("a",), "k"), store.list_namespaces()) == (None, [])


def test_a_key_that_no_index_could_hold_is_refused_with_the_limit(db):
    with pytest.raises(StoreInputError, match="2,000 bytes"):
        Store(StoreReach("site")).put(("a",), "é" * 1001, {})


def test_a_batch_is_embedded_in_one_call_and_each_item_gets_its_own_vectors(db):
    words, calls = ["tea", "cat", "rain"], []

    def embed(text):
        return [float(word == text) for word in words]

    def embed_all(texts):
        calls.append(texts)
        return [embed(text) for text in texts]

    store = Store(StoreReach("mine"), index=SemanticIndex("words", ["texts[*]"], embed_all, embed))
    items = {"two": ["tea", "cat"], "none": [], "one": ["rain"]}

    store.batch([PutOp(("facts",), key, {"texts": texts}) for key, texts in items.items()])

    assert calls == [words]
    assert [store.search(("facts",), query=word)[0].key for word in words] == ["two", "two", "one"]
