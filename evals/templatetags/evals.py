"""For the evals' pages and their panels on other pages: `{% load evals %}`."""

from typing import Any

from django import template

from evals.experiments.report import title_of
from evals.models import Dataset, Judgement, Source
from evals.quality import quality_trend
from evals.scorers.score import BEST
from jobs.models import Job
from observability.dashboard.charts import line_chart

TREND_DAYS = 30
DATASETS_OFFERED = 50

register = template.Library()
register.filter("example_title", title_of)


@register.filter
def score(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


@register.filter
def signed(value: float | None) -> str:
    return "–" if value is None else f"{value:+.2f}"


@register.filter
def percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


@register.filter
def change_tone(change: float) -> str:
    return "bad" if change < 0 else "good" if change > 0 else "muted"


@register.simple_tag
def dataset_names(job: Job) -> list[str]:
    datasets = Dataset.objects.filter(graph=job.graph)
    return list(datasets.values_list("name", flat=True)[:DATASETS_OFFERED])


@register.simple_tag
def latest_judgement(job: Job) -> Judgement | None:
    return job.judgements.order_by("-pk").first()


@register.simple_tag
def quality_panel() -> dict[str, Any]:
    trend = quality_trend(days=TREND_DAYS)
    # A line for each source, as the two are not the same measure.
    series = {
        str(source.label): [
            float(quality.rolling_avg_7d or 0) if quality.source == source else None
            for _, quality in trend
        ]
        for source in Source
        if any(quality.source == source for _, quality in trend)
    }
    labels = [f"{day:%b} {day.day}" for day, _ in trend]
    chart = line_chart(labels=labels, series=series, format="{:.2f}".format, top=BEST)
    return {"now": trend[-1][1], "chart": chart if series else None}
