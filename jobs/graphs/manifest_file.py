"""Reads a `langgraph.json`. The settings need it too, so it imports no app."""

import json
from pathlib import Path
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from jobs.errors import InvalidInput
from jobs.files.text import read_text

LONGEST_GRAPH_NAME = 100


class ManifestError(ImproperlyConfigured):
    """The file that AGENTOPS_GRAPHS names cannot be used."""


def load_manifest(path: Path) -> tuple[Path, dict[str, Any]]:
    """The manifest's folder, and its contents."""
    path = path.expanduser().resolve()
    if path.is_dir():
        path /= "langgraph.json"
    try:
        manifest = json.loads(read_text(path))
    except InvalidInput as error:
        raise ManifestError(f"AGENTOPS_GRAPHS: {error.message}") from error
    except (ValueError, RecursionError) as error:
        raise ManifestError(f"AGENTOPS_GRAPHS: {path} is not valid JSON: {error}.") from error
    graphs = manifest.get("graphs") if isinstance(manifest, dict) else None
    if not isinstance(graphs, dict):
        raise ManifestError(f'AGENTOPS_GRAPHS: {path} has no "graphs" object.')
    for name in graphs:
        if not 0 < len(name) <= LONGEST_GRAPH_NAME:
            raise ManifestError(f"{path}: a graph's name has 1 to {LONGEST_GRAPH_NAME} characters.")
    return path.parent, manifest
