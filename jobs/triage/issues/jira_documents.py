"""Turns Jira's rich text, the Atlassian Document Format, into Markdown."""

from typing import Any

from jobs.lib.json_values import value_at

# By a node's type: what stands before its text, and after it.
_AROUND = {
    "paragraph": ("", "\n\n"),
    "heading": ("## ", "\n\n"),
    "codeBlock": ("```\n", "\n```\n\n"),
    "blockCard": ("", "\n\n"),
    "embedCard": ("", "\n\n"),
    "hardBreak": ("", "\n"),
    "bulletList": ("", "\n"),
    "orderedList": ("", "\n"),
    "taskList": ("", "\n"),
    "table": ("", "\n"),
    "listItem": ("- ", "\n"),
    "taskItem": ("- ", "\n"),
    "decisionItem": ("- ", "\n"),
    "tableRow": ("| ", "\n"),
    "tableHeader": ("", " | "),
    "tableCell": ("", " | "),
}


def as_text(document: dict[str, Any]) -> str:
    return _text(document).strip()


def _text(node: Any) -> str:
    """An unknown node gives the text inside it."""
    if isinstance(node, list):
        return "".join(map(_text, node))
    if not isinstance(node, dict):
        return ""
    # A mention, an emoji, a status and a link's card keep their text in an attribute.
    own = node.get("text") or value_at(node, "attrs", "text") or value_at(node, "attrs", "url")
    text = (own if isinstance(own, str) else "") + _text(node.get("content"))
    for mark in marks if isinstance(marks := node.get("marks"), list) else ():
        if (address := value_at(mark, "attrs", "href")) and address != text:
            text = f"[{text}]({address})"
        elif value_at(mark, "type") == "code":
            text = f"`{text}`"
    before, after = _AROUND.get(str(node.get("type")), ("", ""))
    return before + (text.rstrip() if after.strip("\n") or before else text) + after
