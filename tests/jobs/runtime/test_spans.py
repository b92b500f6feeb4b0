import json

import pytest
from langchain_core.messages import AIMessage, HumanMessage

from jobs.messages import conversation_in
from jobs.runtime.spans import newest_messages, span_content


def test_a_steps_long_conversation_loses_its_middle_and_says_so(settings):
    settings.AGENTOPS_TRACE_CONTENT_CHARS = 5000
    messages = [
        kind(f"{kind.__name__} {turn}") for turn in range(300) for kind in (HumanMessage, AIMessage)
    ]

    content = span_content({"messages": messages, "shop": "north"})

    first, gap, *newest = conversation_in(content)
    assert (first.text, newest[-1].text) == ("HumanMessage 0", "AIMessage 299")
    assert gap.text == f"[{599 - len(newest)} more messages]"
    assert content["shop"] == "north"
    assert len(json.dumps(content)) < 10_000


@pytest.mark.parametrize("keep", [newest_messages, lambda all: span_content({"messages": all})])
def test_a_long_conversations_gap_grows_in_steps_so_that_turns_share_their_pieces(keep):
    messages = [{"role": "user", "content": f"{number:01000}"} for number in range(132)]

    gaps = set()
    for count in range(100, 132):
        kept = keep(messages[:count])
        _, gap, *newest = kept["messages"] if isinstance(kept, dict) else kept
        assert gap == f"[{count - 1 - len(newest)} more messages]"
        assert len(newest) > 36
        gaps.add(gap)

    assert len(gaps) <= 5


def test_no_part_of_a_key_is_kept_wherever_the_cut_falls(settings):
    settings.AGENTOPS_TRACE_CONTENT_CHARS, settings.AGENTOPS_REDACT_TRACES = 400, True
    key = "sk-" + "Zq7" * 16

    for length in range(140, 200, 5):
        kept = span_content(f"{'a' * length} {key} {'b ' * 500}{key} {'c' * length}")

        assert "Zq7" not in kept and kept.endswith("ccc")
