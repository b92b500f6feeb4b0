"""Imports a graph's code, once in a process. Apart from `registry`, as LangGraph loads slowly."""

import logging
import threading
from contextlib import suppress
from typing import Any

from jobs.graphs.factories import compiled_or_factory
from jobs.graphs.registry import import_failures, imported, served_specs
from jobs.graphs.spec import GraphSpec
from jobs.privacy.errors import describe_error

logger = logging.getLogger(__name__)

_lock = threading.Lock()


class GraphUnavailable(Exception):
    """The graph is not served here, or its code could not be imported."""


def load_graph(name: str) -> tuple[GraphSpec, Any]:
    """Return the graph's spec, and the compiled graph or its factory."""
    if (spec := served_specs().get(name)) is None:
        raise GraphUnavailable(f"This worker serves no graph named {name!r}.")
    with _lock:
        if name not in imported and name not in import_failures:
            try:
                imported[name] = compiled_or_factory(spec.build())
            except (Exception, SystemExit) as error:
                logger.debug("The graph %r failed to import.", name, exc_info=True)
                cause = describe_error(error)
                import_failures[name] = f"The graph {name!r} failed to import: {cause}"
    if name in import_failures:
        raise GraphUnavailable(import_failures[name])
    return spec, imported[name]


def load_failures() -> dict[str, str]:
    """Import every graph, and return a message for each one that failed."""
    for name in served_specs():
        with suppress(GraphUnavailable):
            load_graph(name)
    return dict(import_failures)
