"""The judge's 7-day quality, which the evals above supply to alerts and metrics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Quality:
    mean: float
    sample_size: int


# Given a moment, the quality of real jobs over the 7 days up to it: by graph, and of all as "".
QualitySource = Callable[[datetime], Mapping[str, Quality]]

_sources: list[QualitySource] = []


def register_quality_source(source: QualitySource) -> None:
    """It is called at each scrape and each alert check, so it must be cheap."""
    _sources[:] = [source]


def quality_by_graph(at: datetime) -> dict[str, Quality]:
    return {
        graph: quality
        for source in _sources
        for graph, quality in source(at).items()
        if quality.sample_size
    }
