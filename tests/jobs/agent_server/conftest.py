import json

import pytest
from django.test import Client
from langgraph_sdk import Auth

from jobs.runtime.inline import run_here
from jobs.services.app_auth import handlers
from tests.support.agents import MANIFEST


class Visitor:
    """An app's user, whose requests and runs are served in this process."""

    def __init__(self, name):
        self.name, self._client = name, Client(headers={"Authorization": f"Bearer {name}"})

    def send(self, method, path, body=None, **headers):
        data = "" if body is None else json.dumps(body, default=str)
        return self._client.generic(method, path, data, "application/json", headers=headers)

    def ok(self, method, path, body=None, **headers):
        reply = self.send(method, path, body, **headers)
        assert reply.status_code < 300, (method, path, reply.content)
        return reply.json() if reply.content else None

    def post(self, path, body=None, **headers):
        return self.ok("POST", path, body or {}, **headers)

    def status(self, method, path, body=None):
        return self.send(method, path, body).status_code

    def thread(self, **body):
        return self.post("/threads", body)["thread_id"]

    def found(self, kind, key):
        return {each[key] for each in self.post(f"/{kind}/search", {"limit": 100})}

    def run(self, assistant, path="/runs", headers=None, **body):
        """Returns the job, once it has ended."""
        run = self.post(path, {"assistant_id": assistant, **body}, **headers or {})
        return run_here(run["run_id"])


@pytest.fixture
def auth(run, settings, monkeypatch):
    """An app's auth that signs in whoever is named, and to which a test adds its handlers."""
    settings.AGENTOPS_GRAPHS, made = MANIFEST, Auth()

    @made.authenticate
    async def authenticate(authorization):
        return authorization.removeprefix("Bearer ")

    monkeypatch.setattr(handlers, "_load", lambda *arguments: made)
    return made


@pytest.fixture
def ann(auth):
    return Visitor("ann.lee@example.com")


@pytest.fixture
def bob(auth):
    return Visitor("bob")
