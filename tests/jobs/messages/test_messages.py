import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage, messages_to_dict

from jobs.messages import (
    Attachment,
    beside_conversation,
    conversation_in,
    last_question,
    last_reply,
    latest_turn,
    tool_calls_in,
    with_guidance,
    with_last_question,
    with_last_reply,
)

ASKED, REPLIED, ARGS = "Refund order 7", "It is refunded.", {"order": 7}
LANGCHAIN = [
    HumanMessage(ASKED),
    AIMessage("", tool_calls=[{"id": "c1", "name": "refund", "args": ARGS}]),
    ToolMessage("done", tool_call_id="c1"),
    AIMessage(REPLIED),
]
FUNCTION = {"name": "refund", "arguments": json.dumps(ARGS)}
USE = {"name": "refund", "input": ARGS}
RESULT = {"type": "tool_result", "tool_use_id": "c1", "content": "done"}
SHAPES = {
    "state": {"messages": [message.model_dump() for message in LANGCHAIN], "plan": "gold"},
    "another key": {"history": [message.model_dump() for message in LANGCHAIN]},
    "batch": {"messages": [[message.model_dump() for message in LANGCHAIN]]},
    "serialised": dumpd(LANGCHAIN),
    "to_dict": messages_to_dict(LANGCHAIN),
    "openai chat": [
        {"role": "user", "content": ASKED},
        {"role": "assistant", "content": None, "tool_calls": [{"id": "c1", "function": FUNCTION}]},
        {"role": "tool", "tool_call_id": "c1", "content": "done"},
        {"role": "assistant", "content": REPLIED},
    ],
    "openai responses": {
        "input": [
            {"role": "user", "content": [{"type": "input_text", "text": ASKED}]},
            {"type": "function_call", "id": "fc", "call_id": "c1", **FUNCTION},
            {"type": "function_call_output", "call_id": "c1", "output": "done"},
            {"role": "assistant", "content": [{"type": "output_text", "text": REPLIED}]},
        ]
    },
    "anthropic": [
        {"role": "user", "content": ASKED},
        {"role": "assistant", "content": [{"type": "tool_use", "id": "c1", **USE}]},
        {"role": "user", "content": [RESULT]},
        {"role": "assistant", "content": [{"type": "text", "text": REPLIED}]},
    ],
    "bedrock": [
        {"role": "user", "content": [{"text": ASKED}]},
        {"role": "assistant", "content": [{"toolUse": {"toolUseId": "c1", **USE}}]},
        {"role": "user", "content": [{"toolResult": {"toolUseId": "c1", "content": ["done"]}}]},
        {"role": "assistant", "content": [{"text": REPLIED}]},
    ],
    "gemini": {
        "contents": [
            {"role": "user", "parts": [{"text": ASKED}]},
            {
                "role": "model",
                "parts": [{"functionCall": {"id": "c1", "name": "refund", "args": ARGS}}],
            },
            {"role": "user", "parts": [{"functionResponse": {"id": "c1", "response": "done"}}]},
            {"role": "model", "parts": [{"text": REPLIED}]},
        ]
    },
}


@pytest.mark.parametrize("value", SHAPES.values(), ids=SHAPES)
def test_every_shape_reads_as_the_same_conversation(value):
    messages = conversation_in(value)

    assert [message.role for message in messages] == ["user", "assistant", "tool", "assistant"]
    assert [(c.id, c.name, c.args) for c in tool_calls_in(messages)] == [("c1", "refund", ARGS)]
    assert (messages[2].tool_call_id, messages[2].text) == ("c1", "done")
    assert (last_question(value), last_reply(value)) == (ASKED, REPLIED)


@pytest.mark.parametrize("value", SHAPES.values(), ids=SHAPES)
def test_replacing_the_reply_changes_its_text_and_nothing_else(value):
    before = json.dumps(value)

    assert json.dumps(with_last_reply(value, "No.")) == before.replace(REPLIED, "No.")
    assert json.dumps(value) == before


@pytest.mark.parametrize(
    "messages",
    ["Hi", ["Hi"], [["user", "Hi"]], ("human", "Hi"), {"role": "user", "content": "Hi"}],
)
def test_short_forms_of_input_are_what_the_user_asked(messages):
    assert last_question({"messages": messages}) == "Hi"


@pytest.mark.parametrize(
    "reply",
    [
        {"choices": [{"message": {"role": "assistant", "content": "Hi"}}]},
        {"candidates": [{"content": {"role": "model", "parts": [{"text": "Hi"}]}}]},
        {"output": {"message": {"role": "assistant", "content": [{"text": "Hi"}]}}},
        {"generations": [[{"text": "Hi", "message": dumpd(AIMessage("Hi"))}]]},
    ],
)
def test_a_providers_whole_reply_is_read(reply):
    assert last_reply(reply) == "Hi"


@pytest.mark.parametrize(
    "value",
    [None, "Hi", ["a", "b"], {"tags": ["user", "x"]}, {"messages": []}, {"role": "user"}, [[1]]],
)
def test_other_values_are_no_conversation(value):
    assert conversation_in(value) is None
    assert beside_conversation(value) == value


@pytest.mark.parametrize(
    "block",
    [
        {"type": "thinking", "thinking": "Hm", "signature": "s"},
        {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm"}]},
        {"type": "reasoning_content", "reasoning_content": {"text": "Hm"}},
        {"reasoningContent": {"reasoningText": {"text": "Hm"}}},
        {"text": "Hm", "thought": True},
    ],
)
def test_reasoning_is_apart_from_the_reply_and_outlives_a_correction(block):
    value = [{"type": "ai", "content": [block, {"type": "text", "text": "Yes"}, "More"]}]

    (message,) = conversation_in(with_last_reply(value, "No"))

    assert (message.reasoning, message.text) == ("Hm", "No")


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (
            {"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}},
            Attachment("image", "", "image/png"),
        ),
        ({"type": "file", "file": {"filename": "a.pdf"}}, Attachment("file", "a.pdf")),
        ({"inlineData": {"mimeType": "audio/wav"}}, Attachment("audio", "", "audio/wav")),
        ({"video": {"format": "mp4"}}, Attachment("video")),
    ],
)
def test_attachments_are_named_by_kind(block, expected):
    assert conversation_in([["user", [block]]])[0].attachments == (expected,)


def test_an_unanswered_turn_has_no_reply():
    value = [["user", "One"], ["ai", "1"], ["user", "Two"], ["user", "Please"]]

    assert [message.text for message in latest_turn(conversation_in(value))] == ["Two", "Please"]
    assert last_reply(value) == ""
    with pytest.raises(ValueError, match="no reply"):
        with_last_reply(value, "2")


KEYS = (
    "messages role type content parts text ai user tool tool_calls function args lc id kwargs "
    "data tool_use tool_result image reasoning summary refusal choices thought"
)
WORDS = st.sampled_from(KEYS.split())
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=4),
    max_leaves=12,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(JSON, st.dictionaries(WORDS, JSON, max_size=3))
def test_any_json_is_read_without_error_and_any_reply_can_be_replaced(content, fields):
    value = {"messages": [content, {"role": "ai", "content": content, **fields}]}

    if last_reply(value):
        assert last_reply(with_last_reply(value, "New")) == "New"


@pytest.mark.parametrize(
    "messages", ["Hi", ["Hi"], ["user", "Hi"], {"role": "user", "content": "Hi"}]
)
def test_guidance_stands_before_the_question_and_replaces_earlier_guidance(messages):
    guided = with_guidance(with_guidance({"messages": messages}, "Old", key="1"), "New", key="2")

    guidance, question = conversation_in(with_last_question(guided, "Hello"))

    assert (guidance.is_guidance, guidance.text.endswith("New")) == (True, True)
    assert (question.text, last_question(guided)) == ("Hello", "Hi")
