"""Slack's incoming webhook and PagerDuty's Events API v2, as strict as their documentation."""

import re
from datetime import datetime

from tests.fakes.loopback import LoopbackServer, Response


class SlackServer(LoopbackServer):
    PATH = "/services/T000/B000/not-a-real-secret"

    @property
    def env(self):
        return {"SLACK_WEBHOOK_URL": self.url + self.PATH}

    @property
    def messages(self):
        """The words of each accepted message's blocks."""
        return [
            "\n".join(block["text"]["text"] for block in request.json["blocks"])
            for request in self.accepted
        ]

    def handle(self, request):
        if (request.method, request.path) != ("POST", self.PATH):
            return Response(404, body="no_service")
        if request.headers.get_content_type() != "application/json":
            return Response(400, body="invalid_payload")
        blocks = request.json.get("blocks", [])
        if not blocks and not request.json.get("text"):
            return Response(400, body="no_text")
        if len(blocks) > 50 or not all(map(_is_valid_block, blocks)):
            return Response(400, body="invalid_blocks")
        return Response(body="ok")


def _is_valid_block(block):
    text = block["text"]
    options = {"plain_text": {"emoji"}, "mrkdwn": {"verbatim"}}[text["type"]]
    if not set(text) <= {"type", "text", *options}:
        return False
    if block["type"] == "header":
        return text["type"] == "plain_text" and 1 <= len(text["text"]) <= 150
    return block["type"] == "section" and 1 <= len(text["text"]) <= 3000


class PagerDutyServer(LoopbackServer):
    ROUTING_KEY = "0123456789abcdef0123456789abcdef"

    def __init__(self):
        super().__init__()
        self.open_incidents = {}

    @property
    def env(self):
        return {
            "PAGERDUTY_ROUTING_KEY": self.ROUTING_KEY,
            "PAGERDUTY_EVENTS_URL": f"{self.url}/v2/enqueue",
        }

    @property
    def actions(self):
        return [request.json["event_action"] for request in self.accepted]

    def handle(self, request):
        if (request.method, request.path) != ("POST", "/v2/enqueue"):
            return Response(404)
        event = request.json
        if len(request.body) > 512 * 1024 or not self._is_valid(event):
            return Response(400, json={"status": "invalid event"})
        if event["event_action"] == "trigger":
            self.open_incidents.setdefault(event["dedup_key"], event["payload"])
        else:
            self.open_incidents.pop(event["dedup_key"], None)
        return Response(202, json={"status": "success", "dedup_key": event["dedup_key"]})

    def _is_valid(self, event):
        if event.get("routing_key") != self.ROUTING_KEY or not 0 < len(event["dedup_key"]) <= 255:
            return False
        if event["event_action"] != "trigger":
            return event["event_action"] in ("acknowledge", "resolve")
        payload = event["payload"]
        return (
            0 < len(payload["summary"]) <= 1024
            and payload["source"]
            and payload["severity"] in ("critical", "error", "warning", "info")
            and datetime.fromisoformat(payload["timestamp"])
            and all(re.match("https?://", link["href"]) for link in event.get("links", []))
        )
