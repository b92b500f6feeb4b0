import re
from typing import Any, Literal

import pytest
from django import forms
from django.http import QueryDict
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect
from pydantic import BaseModel, Field

from jobs.console.value_fields import ValueFields
from jobs.models import Job
from tests.support.pages import form_values, visible_text

TEXT = st.text(st.sampled_from("a {}[]\n\r\t\u2028é"), max_size=5)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e9, 1e9) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


class Card(BaseModel):
    kind: Literal["card"]
    digits: str


class Voucher(BaseModel):
    kind: Literal["voucher"]
    amount: float


class Line(BaseModel):
    item: str
    count: int = 1
    parts: list["Line"] = []


class Order(BaseModel):
    paid_by: Card | Voucher = Field(discriminator="kind")
    lines: list[Line]
    extra: dict[str, Any] = {}
    span: tuple[int, int] | None = None
    refund_to: Card | None = None


ORDER = Order.model_json_schema()


def form_of(fields, data=None):
    form = forms.Form(data)
    form.fields.update(fields.fields)
    return form


def read(fields, typed=None):
    """What the fields hold, once a browser has sent them all back. `typed` is by place."""
    data = QueryDict(mutable=True)
    data.update(form_values(str(form_of(fields))))
    for place, text in (typed or {}).items():
        name = "v" if place == "JSON" else f"v_parts.{place}"
        data.setlist(name, text if isinstance(text, list) else [text])
    form = form_of(fields, data)
    return fields.read(form.cleaned_data) if form.is_valid() else visible_text(str(form))


@settings(max_examples=150)
@given(JSON, st.sampled_from([None, ORDER, {"type": "integer"}, {"enum": [1, "a"]}]))
def test_a_value_that_nobody_edits_comes_back_as_it_was(value, schema):
    assert repr(read(ValueFields("v", label="Value", value=value, schema=schema))) == repr(value)


def test_half_a_character_in_a_structured_reply_is_shown_and_kept():
    reply = r'{"mood\ud83d": "glad \ud83d\u0000"}'
    fields = ValueFields("v", label="Value", value=reply)

    assert "glad \ufffd\ufffd".encode() in str(form_of(fields)).encode()
    assert read(fields) == reply


KEYWORDS = "type $ref anyOf oneOf allOf items prefixItems properties required enum const default"


@settings(max_examples=100)
@given(
    st.recursive(
        st.sampled_from([None, True, 1, "#", "array", "object", "string", "number", "null"]),
        lambda inner: (
            st.lists(inner, max_size=2)
            | st.dictionaries(st.sampled_from(KEYWORDS.split()), inner, max_size=3)
        ),
    )
)
def test_any_schema_makes_a_form(schema):
    assert 'class="parts"' in str(form_of(ValueFields("v", label="Value", schema=schema)))


def test_a_schema_adds_nothing_to_the_parts_that_nobody_edits():
    value = {"paid_by": {"kind": "voucher", "amount": 3990}, "lines": [{"item": "Kettle"}]}
    fields = ValueFields("v", label="Value", value=value, schema=ORDER)

    assert read(fields, {"0.1": "39.90"}) == value | {
        "paid_by": {"kind": "voucher", "amount": 39.9}
    }
    assert "Enter a number" in read(fields, {"0.1": "39,90"})
    assert read(fields, {"0.1": "1", "JSON": '{"b": 3}'}) == {"b": 3}


@pytest.mark.parametrize(
    ("stored", "typed", "edited"),
    [
        ("    x = 1\n", "    x = 2\r\n", "    x = 2\n"),
        ("a\r\nb", "a\r\nc", "a\r\nc"),
        ("Lima ", "Lima", "Lima"),
        ("Lima", " Quito\r\n", "Quito"),
    ],
)
def test_an_edited_text_keeps_its_indent_and_line_ends(stored, typed, edited):
    fields = ValueFields("v", label="Value", value={"text": stored})

    assert read(fields, {"0": typed}) == {"text": edited}


def test_json_that_turns_1_into_true_is_an_edit():
    fields = ValueFields("v", label="Value", value={"paid": 1})

    assert read(fields, {"JSON": '{"paid": true}'})["paid"] is True


def test_unions_rows_and_free_fields_need_no_json():
    fields = ValueFields("v", label="Order", schema=ORDER)
    typed = {"0.kind": "0", "0.1": "4242", "1.added": [f"n{n}" for n in range(6)]}
    typed |= {f"1.n{n}.0": f"Item {n}" for n in range(6)} | {"1.n5.removed": "on"}
    typed |= {"1.n0.2.added": "n7", "1.n0.2.n7.0": "Lid", "3.0": "1", "3.1": "2"}
    typed |= {"2.added": "n8", "2.n8.key": "gift", "2.n8.kind": "2", "2.n8": "1"}

    order = Order(**read(fields, typed))

    assert (order.paid_by.digits, order.span, order.extra) == ("4242", (1, 2), {"gift": False})
    assert (len(order.lines), order.lines[0].parts[0].item, order.refund_to) == (5, "Lid", None)
    assert "Give it a name" in read(fields, typed | {"2.n8.key": ""})
    assert read(fields) == {"lines": []}


def test_a_row_of_a_list_with_no_schema_is_like_the_one_before():
    fields = ValueFields("v", label="Value", value=[{"sku": "a", "count": 1}])

    typed = {"added": "n1", "n1.0": "7", "n1.1": "7", "0.1.removed": "on"}

    assert read(fields, typed) == [{"sku": "a"}, {"sku": "7", "count": 7}]


def test_what_is_too_much_to_show_is_kept():
    fields = ValueFields("v", label="Value", value=list(range(10_000)))

    assert "9,500 more" in str(form_of(fields))
    assert read(fields, {"9999": "0"}) == [*range(9999), 0]


def test_a_huge_field_leaves_room_for_the_next():
    value = {"table": [list(range(10))] * 400, "total": {"sum": 1}}

    edited = read(ValueFields("v", label="Value", value=value), {"1.0": "2"})

    assert edited == value | {"total": {"sum": 2}}


def test_a_new_input_holds_only_what_was_given():
    fields = ValueFields("v", label="Input", schema=ORDER, is_partial=True)

    assert read(fields) == {}
    assert read(fields, {"1.added": "n1", "1.n1.0": "Lid"}) == {
        "lines": [{"item": "Lid", "count": 1}]
    }


@pytest.mark.parametrize("typed", ["{}", "<b>"])
def test_keys_and_descriptions_stay_text(typed):
    schema = {"properties": {typed: {"description": typed, "enum": [typed]}}}

    html = str(form_of(ValueFields("v", label="V", value={typed: typed}, schema=schema)))

    assert typed in visible_text(html) and "<b>" not in html


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def test_a_large_output_is_corrected_by_keyboard_and_with_no_brace(page_as, reviewer, queued):
    output = {
        "lines": [{"sku": "a", "count": 1}],
        "rows": [{"a": n, "b": n, "c": n} for n in range(340)],
    }
    page = page_as(reviewer)
    page.goto(f"/admin/review/reviewitem/{queued(output=output).pk}/change/")
    page.keyboard.press("c")
    editor = page.locator("#correct")

    editor.get_by_role("button", name="Add an item").first.press("Enter")
    press(page, "b Tab 2 x")
    editor.get_by_role("button", name="Add a field").last.press("Enter")
    press(page, "g i f t Tab Y Tab Tab N Control+Enter")
    expect(page.locator(":focus[aria-invalid]")).to_have_value("2x")
    assert not re.search("[{}]", editor.inner_text())
    press(page, "Control+a 2 Control+Enter")

    expect(page.get_by_text("Nothing to review")).to_be_visible()
    output["lines"].append({"sku": "b", "count": 2})
    assert Job.objects.get().corrected_output == output | {"gift": False}
