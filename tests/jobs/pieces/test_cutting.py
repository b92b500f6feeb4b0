import random
import re

import ormsgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.pieces import cutting
from jobs.runtime.spans import span_content
from tests.support.graphs.memoir import prose

TEXTS = st.builds(prose, st.integers(0, 5), st.sampled_from([10, 200, 2000, 9000]))
LEAVES = st.one_of(TEXTS, TEXTS.map(str.encode), st.floats(), st.integers(0, 2**63), st.none())


def pack(value):
    return ormsgpack.packb(value, option=ormsgpack.OPT_NON_STR_KEYS)


VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=30),
        st.dictionaries(st.one_of(TEXTS, st.integers(0, 9)), inner),
        inner.map(lambda value: ormsgpack.Ext(5, pack(value))),
        TEXTS.map(lambda text: ormsgpack.Ext(6, text.encode())),
    ),
)


def store(value, stored):
    """Returns the bytes that it added."""
    cutter = cutting.Cutter(stored)
    digest, new = cutter.split(pack(value)), cutter.new
    assert not new.keys() & stored.keys()
    stored |= new
    assert cutting.join(digest, stored) == pack(value)
    return sum(len(each.body) + len(each.refs) * cutting.DIGEST_BYTES for each in new.values())


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_whatever_is_cut_joins_to_the_same_bytes(values):
    stored = {}
    for value in [*values, values, values * 20]:
        store(value, stored)


@given(st.dictionaries(st.text(), st.one_of(TEXTS, st.lists(TEXTS | st.none(), max_size=40))))
def test_an_object_that_is_cut_by_its_members_joins_to_the_same_value(value):
    cutter = cutting.Cutter(())

    assert ormsgpack.unpackb(cutting.join(cutter.split_object(value), cutter.new)) == value


@pytest.mark.parametrize("count", [1, 9, 20])
def test_a_conversation_is_cut_in_place_as_any_list_is(count, monkeypatch):
    sizes = [100, 1000, 70_000] * count
    messages = [ormsgpack.Ext(5, pack(prose(n, sizes[n]))) for n in range(count)]
    in_place, unpacked = {}, {}

    assert len(cutting._extensions(pack(messages))) == count
    store(messages, in_place)
    monkeypatch.setattr(cutting, "_extensions", lambda data: [])
    store(messages, unpacked)

    assert in_place == unpacked


def test_another_encoders_bytes_are_kept_as_they_are():
    roomy_one = b"\xcd\x00\x01"
    data = b"\x92" + pack(prose(1)) + roomy_one
    cutter = cutting.Cutter(())

    assert cutting.join(cutter.split(data), cutter.new) == data


@pytest.mark.parametrize("size", [40, 1000])
@pytest.mark.parametrize("at", [0, 1500, 3000])
def test_an_item_costs_little_more_than_itself_wherever_it_goes_in_a_long_list(size, at):
    stored, items = {}, [{"content": prose(number, size)} for number in range(3000)]
    store(items, stored)
    store(items[:-1], stored)
    items.insert(at, {"content": prose("new", size)})

    assert store({"messages": items}, stored) < 6000


WORDS = [prose(number, 9)[4:] for number in range(50)]
GROWTH = {
    "noise": lambda step, size: prose(step, size),
    "few words": lambda step, size: " ".join(random.Random(step).choices(WORDS, k=size // 6)),
    "one letter": lambda step, size: "é" * (size // 2),
    "short lines": lambda step, size: [prose(f"{step}.{n}", 10) for n in range(size // 11)],
}


@pytest.mark.parametrize("kind", GROWTH)
def test_a_text_that_grows_is_stored_in_linear_space(kind):
    stored, text, added = {}, GROWTH[kind](-1, 2000), []
    for step in range(100):
        text += GROWTH[kind](step, 2000)
        added.append(store({"files": {"report.md": text}}, stored))

    assert sum(added) < 15 * sum(added[:10])


def test_the_spans_of_a_long_text_that_grows_are_cut_in_few_places():
    text, places = prose(1, 100_000), set()
    for size in range(60_000, 80_000, 500):
        head, gap, tail = re.split(r"\n\n\[([\d,]+) .*\]\n\n", span_content(text[:size]))
        places.add(start := len(head) + int(gap.replace(",", "")))
        assert head == text[: len(head)] and tail == text[start:size]

    assert len(places) <= 4


@given(at=st.integers(0, 300_000), removed=st.integers(0, 5000))
@settings(max_examples=20)
def test_an_edit_of_a_long_text_costs_a_few_chunks(at, removed):
    stored, text = {}, prose(1, 300_000)
    store(text, stored)

    assert store(text[:at] + "An edit." + text[at + removed :], stored) < 30_000


def test_a_text_is_kept_once_in_whatever_shapes_it_stands():
    stored, text = {}, prose(1, 5000)
    store([ormsgpack.Ext(5, pack(["AIMessage", {"content": text}]))], stored)

    assert store({"role": "ai", "content": [{"type": "text", "text": text}]}, stored) < 100


def test_what_a_step_adds_is_kept_once_with_the_list_that_it_joins():
    stored = {}
    messages = [{"id": prose(number, 150), "content": prose(number)} for number in range(20)]
    store(messages, stored)

    assert store({"messages": messages[-2:]}, stored) < 100


@pytest.mark.parametrize(("count", "size"), [(1000, 200), (1, 3_000_000)])
def test_the_work_for_one_value_is_bounded(monkeypatch, count, size):
    monkeypatch.setattr(cutting, "MOST_NEW_PIECES", 500)
    stored = {}
    store([prose(number, size) for number in range(count)], stored)

    assert len(stored) <= 502
