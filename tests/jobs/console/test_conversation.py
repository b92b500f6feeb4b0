import re

import pytest
from django.template import Context, Template
from playwright.sync_api import expect

from tests.support.pages import visible_text

MARKUP = "<img src=x onerror=alert(1)>"
PIXEL = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR42mNgAAAAAgAB5Sfe/AAAAABJRU5ErkJggg=="
)
PICTURE = f"data:image/png;base64,{PIXEL}"


def shown(value):
    return Template("{% load console %}{% readable value %}").render(Context({"value": value}))


def chat(turns):
    pairs = [(["user", f"Question {n}."], ["ai", f"Reply {n}."]) for n in range(1, turns + 1)]
    return {"messages": [message for pair in pairs for message in pair]}


def test_a_call_stands_with_its_own_result_and_reasoning_is_folded():
    calls = [{"id": city, "name": "weather", "args": {"city": city}} for city in ("Oslo", "Rome")]
    thought = {"type": "thinking", "thinking": "Two cities."}
    html = shown(
        [
            {"role": "user", "content": ["Where is it warm?", {"type": "image", "url": "x"}]},
            {"type": "ai", "content": [thought], "tool_calls": calls},
            {"type": "tool", "tool_call_id": "Rome", "content": '{"degrees": 25}'},
            {"type": "tool", "tool_call_id": "Oslo", "content": '{"degrees": 3}'},
            {"type": "ai", "content": "In **Rome**."},
        ]
    )

    assert visible_text(html) == (
        "User Where is it warm? Image Assistant Reasoning weather city Oslo Result degrees 3 "
        "weather city Rome Result degrees 25 Assistant In Rome . Raw JSON"
    )
    assert "<strong>Rome</strong>" in html


def test_a_long_conversation_loses_its_middle_and_says_so():
    html = shown(chat(300)).partition("Raw JSON")[0]

    assert visible_text(html).startswith("298 earlier turns User Question 299.")
    assert re.search(r"Question 1\..*562 messages are left out.*Reply 298\.", html, re.DOTALL)
    assert "Question 150." not in html
    assert "Reply 300." in html.partition('aria-label="This turn"')[2]


def test_a_long_text_keeps_both_of_its_ends():
    text = visible_text(shown({"report": f"Start {'x' * 500_000} end"}))

    assert re.fullmatch(r"report Start x+ \[[\d,]+ characters are left out here\] x+ end .*", text)


def test_other_output_is_labelled_fields():
    value = {"order": {"paid": True, "items": [{"sku": "a"}, 2], "note": None}}

    assert visible_text(shown(value)) == "order paid yes items sku a 2 note none Raw JSON"


@pytest.mark.parametrize("role", ["user", "ai", "system", "tool"])
def test_text_stays_text_wherever_a_message_has_it(role):
    blocks = [MARKUP, {"type": "file", "filename": MARKUP, "mime_type": f'">{MARKUP}'}]
    message = {"role": role, "content": blocks, "name": MARKUP, "reasoning": MARKUP}
    message["tool_calls"] = [{"name": MARKUP, "args": {MARKUP: MARKUP}}]

    assert "<img" not in shown({"messages": [message], MARKUP: [MARKUP]})


@pytest.mark.parametrize(
    "block",
    [
        {"type": "image_url", "image_url": {"url": PICTURE}},
        {"type": "image_url", "image_url": PICTURE},
        {"type": "input_image", "image_url": PICTURE},
        {"type": "image", "base64": PIXEL, "mime_type": "image/png"},
        {"type": "image", "source_type": "base64", "data": PIXEL, "mime_type": "image/png"},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXEL}},
        {"inlineData": {"mimeType": "image/png", "data": PIXEL}},
        {"image": {"format": "png", "source": {"bytes": PIXEL}}},
    ],
)
def test_a_picture_that_a_message_holds_is_shown(block):
    assert f'<img class="picture" src="{PICTURE}"' in shown([["user", [block]]])


@pytest.mark.parametrize(
    "url",
    [
        "http://127.0.0.1/a.png",
        f"data:image/svg+xml;base64,{PIXEL}",
        f"{PICTURE[:40]} [9 characters are left out here] {PICTURE[49:]}",
        f'{PICTURE}">',
    ],
)
def test_any_other_picture_is_only_named(url):
    html = shown([["user", [{"type": "image_url", "image_url": {"url": url}}]]])

    assert "<img" not in html and visible_text(html).startswith("User Image")


def test_a_browser_draws_the_picture_of_a_turn(page_as, reviewer, say):
    message = {"role": "user", "content": [{"type": "image_url", "image_url": {"url": PICTURE}}]}
    job, page = say("counter", {"messages": [message]}), page_as(reviewer)

    for path in (f"thread/{job.thread_id}", f"job/{job.pk}"):
        page.goto(f"/admin/jobs/{path}/change/")
        expect(page.locator("img.picture")).to_have_js_property("naturalWidth", 1)
