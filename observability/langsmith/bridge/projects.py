"""Projects' statistics, as gauges."""

import logging
import math
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from observability.langsmith.api import Api, Json
from observability.metrics.standalone import Gauge

logger = logging.getLogger(__name__)

MOST_FEEDBACK_KEYS = 20
# Figures that missed this many readings are withdrawn, so that they do not pass for current.
STALE_AFTER_READINGS = 5
# A gauge's name: the project's field, and its help.
FIGURES = {
    "runs": ("run_count", "Traces in the window."),
    "tokens": ("total_tokens", "Tokens in the window."),
    "prompt_tokens": ("prompt_tokens", "Prompt tokens in the window."),
    "completion_tokens": ("completion_tokens", "Completion tokens in the window."),
    "cost_usd": ("total_cost", "Cost in the window."),
    "prompt_cost_usd": ("prompt_cost", "Cost of prompts in the window."),
    "completion_cost_usd": ("completion_cost", "Cost of completions in the window."),
    "error_rate": ("error_rate", "Share of traces that failed."),
    "streaming_rate": ("streaming_rate", "Share of traces that streamed."),
}
QUANTILES = {
    "latency_seconds": ("latency", "Duration of a trace."),
    "first_token_seconds": ("first_token", "Time to the first token."),
}


@dataclass(frozen=True)
class ProjectOptions:
    enabled: bool
    every_seconds: int
    window_seconds: int
    name_contains: str
    most_projects: int
    port: int
    prefix: str
    label: str
    feedback: bool

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", self.prefix):
            raise ImproperlyConfigured(
                "AGENTOPS_BRIDGE_PROJECTS_PREFIX takes letters, digits and _, and no digit first."
            )


def list_projects(api: Api, *, name_contains: str, most: int, **params: Any) -> list[Json]:
    """Tracing projects, without experiments."""
    pages = api.pages("/sessions", name_contains=name_contains, reference_free="true", **params)
    projects = list(islice(pages, most + 1))
    if len(projects) > most:
        logger.warning("Only the first %d projects are read. Narrow the filter.", most)
    # A project that is made between two pages shifts another onto both.
    return list({project["id"]: project for project in projects[:most]}.values())


class ProjectGauges:
    def __init__(self, api: Api, options: ProjectOptions) -> None:
        self._api = api
        self._options = options
        self._gauges: list[Gauge] = []
        self._read_at = 0.0

    def poll(self) -> None:
        options = self._options
        projects = list_projects(
            self._api,
            name_contains=options.name_contains,
            most=options.most_projects,
            include_stats="true",
            stats_start_time=(
                timezone.now() - timedelta(seconds=options.window_seconds)
            ).isoformat(),
        )
        self._gauges = [
            (self.name(name), description, {"session": project[options.label]} | labels, number)
            for project in projects
            for name, description, labels, value in self._figures(project)
            if (number := _number(value)) is not None
        ]
        self._read_at = time.time()

    def read(self) -> list[Gauge]:
        is_fresh = time.time() - self._read_at < STALE_AFTER_READINGS * self._options.every_seconds
        return self._gauges if is_fresh else []

    def name(self, name: str) -> str:
        return f"{self._options.prefix.removesuffix('_')}_{name}"

    def _figures(self, project: Json) -> Iterator[tuple[str, str, dict[str, str], Any]]:
        for name, (field, description) in FIGURES.items():
            yield name, description, {}, project.get(field)
        for name, (field, description) in QUANTILES.items():
            for quantile in ("p50", "p99"):
                yield name, description, {"quantile": quantile}, project.get(f"{field}_{quantile}")
        feedback = (project.get("feedback_stats") or {}) if self._options.feedback else {}
        for key in sorted(feedback)[:MOST_FEEDBACK_KEYS]:
            if isinstance(stats := feedback[key], dict):
                labels = {"feedback_key": key}
                yield "feedback_score", "Mean score in the window.", labels, stats.get("avg")
                yield "feedback_count", "Scores in the window.", labels, stats.get("n")


def _number(value: Any) -> float | None:
    """Costs come as text."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
