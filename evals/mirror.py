"""Copies datasets, experiments and the judge's scores to LangSmith, through the outbox."""

from collections.abc import Iterable
from uuid import UUID

from django.conf import settings

from evals.datasets.drafts import Draft
from evals.models import Example, Experiment, Judgement, Result
from jobs.models import Job, Purpose
from observability.langsmith import experiments as langsmith

QUALITY_SCORE = "quality_score"


def mirror_examples(*, name: str, examples: Iterable[Draft | Example]) -> None:
    langsmith.mirror_dataset(name=name, examples=map(_example, examples))


def mirror_experiment(experiment: Experiment) -> UUID | None:
    if not settings.LANGSMITH_TRACING:
        return None
    return langsmith.mirror_experiment(
        key=str(experiment.pk),
        name=str(experiment),
        dataset=experiment.dataset or "recent jobs",
        metadata={name: getattr(experiment, name) for name in ("graph", "model", "judge_model")},
        results=[
            langsmith.Result(_example(result), result.job, _scores(result))
            for result in experiment.results.select_related("job")
        ],
    )


def mirror_judgement(*, job: Job, judgement: Judgement) -> None:
    if job.purpose == Purpose.PRODUCTION and judgement.score is not None:
        scorer = f"judge@{judgement.version}"
        score = langsmith.Score(QUALITY_SCORE, judgement.score, judgement.reasons, scorer)
        langsmith.mirror_score(job=job, score=score)


def _example(example: Draft | Example | Result) -> langsmith.Example:
    return langsmith.Example(example.input, example.expected, example.metadata)


def _scores(result: Result) -> list[langsmith.Score]:
    return [
        langsmith.Score(
            QUALITY_SCORE if score["key"] == "judge" else score["key"],
            score["value"],
            score["comment"],
            f"{score['scorer']}@{score['version']}",
        )
        for score in result.scores
        if score["value"] is not None
    ]
