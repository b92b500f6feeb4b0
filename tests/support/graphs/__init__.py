"""Graphs as users write them: they know nothing of AgentOps. `MANIFEST` serves them all."""

from pathlib import Path

MANIFEST = str(Path(__file__).with_name("langgraph.json"))
