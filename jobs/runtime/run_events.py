"""Turns what LangGraph streams into the events of the Agent Server protocol."""

import math
import time
from collections.abc import Callable
from typing import Any

import ormsgpack
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import BaseMessageChunk, message_chunk_to_message

from jobs.graphs.encoding import checkpoint_json, encode
from jobs.graphs.registry import is_agent_graph
from jobs.models import Job
from jobs.privacy.redaction import mask_secrets
from jobs.runtime.inner_events import LIFECYCLE, TOOLS, Lifecycle, SubgraphWatcher, ToolEvents
from jobs.storage.streams import CHECKPOINT, RunStream, run_metadata

TOKENS, GROWING_MESSAGES = "messages-tuple", "messages"
# Of a draft's events. Past it, a client gets only the reply and the final state.
MOST_KEPT_BYTES = 8 * 1024 * 1024
SIGN_OF_WORK_SECONDS = 1


class RunEvents:
    def __init__(self, job: Job) -> None:
        self._asked = set(job.options.get("stream_mode", ()))
        self._thread_id = str(job.thread_id)
        self._stream = RunStream(job)
        # The dead worker's last events may never have been sent, so a client is owed the state.
        self._follows_a_crash = job.crashes > 0
        self._growing: dict[str | None, Any] = {}
        self._masks = _masks_of(job.config.get("metadata", {}))
        self._job, self._marked_checkpoint = job, ""
        # LangGraph's own names for them.
        self.modes = ["messages" if mode == TOKENS else mode for mode in self._asked - {LIFECYCLE}]
        self._tools, self._subgraphs = ToolEvents(), SubgraphWatcher()
        self.callbacks: list[BaseCallbackHandler] = []
        if TOOLS in self._asked:
            self.callbacks.append(self._tools)
        if LIFECYCLE in self._asked:
            self.callbacks.append(self._subgraphs)
            self.modes += ["custom", "updates"]
        if self._asked and not job.is_first_attempt:
            self._stream.send("metadata", run_metadata(job))

    def __call__(self, namespace: tuple[str, ...], mode: str, data: Any) -> None:
        if LIFECYCLE not in self._asked:
            self._take(namespace, mode, data)
            return
        for chunk in self._subgraphs.in_order(namespace, mode, data):
            self._take(*chunk)

    def _take(self, namespace: tuple[str, ...], mode: str, data: Any) -> None:
        if mode == "messages":
            if TOKENS in self._asked:
                self._send(mode, namespace, data)
            if GROWING_MESSAGES in self._asked:
                self._grow(*data)
            return
        if mode not in self._asked:
            return
        if mode == TOOLS and not (data := self._tools.as_json(data)):
            return
        if mode == "events" and "_chat_model_" in data["event"] and is_agent_graph(self._job.graph):
            # The prompt begins with the agent's instructions, which are not for its users.
            data = data | {"data": {k: v for k, v in data["data"].items() if k != "input"}}
        if mode == "events" and data["event"] == "on_chain_stream" and not data["parent_ids"]:
            *place, inner_mode, inner = data["data"]["chunk"]
            if isinstance(inner, Lifecycle):
                return
            data = data | {"data": {"chunk": (*place, inner_mode, self._shown(inner_mode, inner))}}
        self._send(mode, namespace, self._shown(mode, data))

    def close(self, *, complete: bool) -> None:
        if self._asked:
            self._stream.close(complete=complete and not self._follows_a_crash)

    def _grow(self, message: Any, metadata: Any) -> None:
        message_id = getattr(message, "id", None)
        if message_id not in self._growing:
            self._growing[message_id] = None
            self._send("messages/metadata", (), {message_id: {"metadata": metadata}})
        if not isinstance(message, BaseMessageChunk):
            self._send("messages/complete", (), [message])
            return
        earlier = self._growing[message_id]
        whole = self._growing[message_id] = message if earlier is None else earlier + message
        self._send("messages/partial", (), [message_chunk_to_message(whole)])
        if getattr(message, "chunk_position", None) == "last":
            self._send("messages/complete", (), [message_chunk_to_message(whole)])

    def _shown(self, mode: str, data: Any) -> Any:
        if mode == "debug" and data["type"] == "checkpoint":
            return data | {"payload": self._checkpoint(data["payload"])}
        return self._checkpoint(data) if mode == "checkpoints" else data

    def _checkpoint(self, data: dict[str, Any]) -> dict[str, Any]:
        """Keeps only the ids from the checkpoint's configs, as the rest may hold secrets."""
        own = checkpoint_json(data["config"], self._thread_id)
        parent = data["parent_config"] and checkpoint_json(data["parent_config"], self._thread_id)
        return data | {
            "checkpoint": own,
            "parent_checkpoint": parent,
            "config": {"configurable": own},
            "parent_config": parent and {"configurable": parent},
        }

    def _send(self, name: str, namespace: tuple[str, ...], data: Any) -> None:
        encoded = encode(data)
        for entry, masked in self._masks.items():
            encoded = encoded.replace(entry, masked)
        self._put("|".join((name, *namespace)), encoded)

    def _put(self, name: str, data: bytes) -> None:
        # Events arrive late, if anything, so whoever starts at the mark misses none that follow it.
        if (latest := self._job.checkpoint_id) != self._marked_checkpoint:
            self._marked_checkpoint = latest
            self._stream.send(CHECKPOINT, encode(latest))
        self._stream.send(name, data)


class DraftEvents(RunEvents):
    """Keeps the events until the answer is released. Meanwhile, it says only that work goes on."""

    def __init__(self, job: Job, has_begun: Callable[[], bool]) -> None:
        super().__init__(job)
        self._metadata, self._told_at = run_metadata(job), -math.inf
        self._kept: list[tuple[str, bytes]] = []
        self._room = MOST_KEPT_BYTES if job.is_first_attempt else -1
        self._has_begun = has_begun
        self._is_opening = not (job.checkpoint_id or "input_kind" in job.options)
        if self._asked:  # To know of a cached step, which has no span.
            self.modes = [*self.modes, "updates"]

    def __call__(self, namespace: tuple[str, ...], mode: str, data: Any) -> None:
        if time.monotonic() > self._told_at + SIGN_OF_WORK_SECONDS:
            self._told_at = time.monotonic()
            self._stream.send("metadata", self._metadata)
        if mode == "updates":
            self._is_opening = False
        if self._room >= 0:
            super().__call__(namespace, mode, data)

    def show_thread(self, read_values: Callable[[], Any]) -> None:
        """For a run that goes on. Without new values, a client keeps showing the old question."""
        if "values" in self._asked:
            self._stream.send("values", encode(read_values()))

    def packed(self) -> bytes | None:
        """None unless it has all of them."""
        return ormsgpack.packb(self._kept) if self._kept and self._room >= 0 else None

    def close(self, *, complete: bool) -> None:
        super().close(complete=False)

    def _put(self, name: str, data: bytes) -> None:
        # Before any step has begun, the state holds only the user's own input.
        if name == "values" and self._is_opening and not self._has_begun():
            self._is_opening = False
            self._stream.send(name, data)
        else:
            self._kept.append((name, data))
            self._room -= len(data)


def _masks_of(metadata: dict[str, Any]) -> dict[bytes, bytes]:
    """LangGraph repeats a config's metadata at many depths, so its secrets are replaced as JSON."""
    pairs = (({name: value}, mask_secrets({name: value})) for name, value in metadata.items())
    return {encode(entry)[1:-1]: encode(shown)[1:-1] for entry, shown in pairs if entry != shown}
