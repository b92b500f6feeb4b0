"""Datasets, experiments and scores, for the evals. Only `read_dataset` waits for LangSmith."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any
from uuid import NAMESPACE_URL, UUID, uuid5

from django.conf import settings

from jobs.errors import InvalidInput
from jobs.lib.jsonable import to_jsonable
from jobs.models import Job
from observability.langsmith import privacy
from observability.langsmith.api import Api, Json, LangSmithError
from observability.langsmith.mirror import (
    enqueue_message,
    feedback_entry,
    is_mirrored,
    mirror_feedback,
)
from observability.langsmith.projects import known_project, project_url
from observability.langsmith.runs import this_hour

# A lane of their own, so that a large experiment holds up no job's trace.
LANE = "evals"
EXAMPLES_PER_MESSAGE = 50
# So that nothing is ever added to a dataset that people keep in LangSmith.
DATASET_PREFIX = "agentops/"


@dataclass(frozen=True)
class Example:
    input: Any
    expected: Any = None
    metadata: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Score:
    key: str
    value: float | None
    comment: str = ""
    scorer: str = ""


@dataclass(frozen=True)
class Result:
    example: Example
    job: Job | None
    scores: Sequence[Score] = ()


def read_dataset(*, name_or_id: str) -> list[Example]:
    """Works with tracing off too, since it is asked for and sends no data."""
    if not (settings.LANGSMITH_API_KEY or settings.LANGSMITH_TRACING):
        raise InvalidInput("Set LANGSMITH_API_KEY to read a dataset from LangSmith.")
    try:
        with Api() as api:
            dataset = _find_dataset(api, name_or_id)
            rows = list(api.pages("/examples", dataset=dataset["id"]))
    except LangSmithError as error:
        raise InvalidInput(f"Could not read the dataset from LangSmith: {error}") from None
    rows.sort(key=lambda row: row.get("created_at") or "")
    return [
        Example(
            *to_jsonable([row["inputs"], row.get("outputs") or None, row.get("metadata") or {}])
        )
        for row in rows
    ]


def mirror_dataset(*, name: str, examples: Iterable[Example]) -> None:
    """Adds the examples that LangSmith's copy lacks."""
    if settings.LANGSMITH_TRACING:
        _enqueue_examples(name, list(examples), thread=f"dataset:{name}", before=_start_of([]))


def mirror_experiment(
    *,
    key: str,
    name: str,
    dataset: str,
    results: Iterable[Result],
    metadata: Mapping[str, Any] | None = None,
) -> UUID | None:
    """Mirror a finished experiment, once for each `key`. Returns its id, unless tracing is off."""
    if not settings.LANGSMITH_TRACING:
        return None
    results = list(results)
    # Ids are unique across all of LangSmith, and another installation may use the same key.
    experiment_id = uuid5(NAMESPACE_URL, f"{settings.SECRET_KEY} experiment {key}")
    thread = f"experiment:{experiment_id}"
    common = {"dataset": DATASET_PREFIX + dataset, "experiment": experiment_id}
    start = _start_of([result.job for result in results if result.job])
    _enqueue_examples(dataset, [result.example for result in results], thread=thread, before=start)
    about = {"name": name, "start_time": start, "metadata": privacy.metadata(to_jsonable(metadata))}
    enqueue_message("experiment", thread, common | about, thread=thread, destination=LANE)
    for result in results:
        if job := result.job:
            scores = [_feedback(job, score) for score in result.scores]
            enqueue_message(
                "result",
                f"{thread}:{job.pk}",
                common | {"example": _digest(result.example), "feedback": scores},
                thread=thread,
                destination=LANE,
                job_id=job.pk,
            )
    return experiment_id


def experiment_url(experiment_id: UUID | None) -> str:
    """Empty until the workspace is known."""
    project = known_project() if experiment_id else None
    return project_url(project.workspace_id, experiment_id) if project and experiment_id else ""


def mirror_score(*, job: Job, score: Score) -> None:
    """For a production job, whose trace then goes too if sampling had left it out."""
    if is_mirrored(job) and job.is_final:
        mirror_feedback(job=job, feedback=[_feedback(job, score)])


def _find_dataset(api: Api, name_or_id: str) -> Json:
    wanted = name_or_id.strip()
    found = api.request("GET", "/datasets", name=wanted, limit=1) if wanted else []
    with suppress(ValueError):
        found = found or api.request("GET", "/datasets", id=str(UUID(wanted)), limit=1)
    if not found:
        raise InvalidInput(f"LangSmith has no dataset with the name or id {wanted!r}.")
    return dict(found[0])


def _start_of(jobs: Iterable[Job]) -> datetime:
    """LangSmith reads an experiment's runs from its start, and we send it when they have ended."""
    # The copy of a production job's run starts on the hour at which it is sent.
    return min([this_hour(), *(job.created_at for job in jobs)]) - timedelta(seconds=1)


def _enqueue_examples(
    name: str, examples: Sequence[Example], *, thread: str, before: datetime
) -> None:
    created_at = before - timedelta(seconds=1)
    for start in range(0, max(len(examples), 1), EXAMPLES_PER_MESSAGE):
        rows = [
            {
                "digest": _digest(example),
                "inputs": privacy.inputs(example.input),
                "outputs": privacy.outputs(example.expected),
                "metadata": privacy.metadata(example.metadata),
            }
            for example in examples[start : start + EXAMPLES_PER_MESSAGE]
        ]
        digest = hashlib.sha256(str([row["digest"] for row in rows]).encode()).hexdigest()
        payload = {"dataset": DATASET_PREFIX + name, "examples": rows, "created_at": created_at}
        enqueue_message("examples", f"{thread}:{digest}", payload, thread=thread, destination=LANE)


def _digest(example: Example) -> UUID:
    """An example that is changed becomes another, so each experiment keeps what it ran on."""
    content = json.dumps([example.input, example.expected], sort_keys=True, default=str)
    return uuid5(NAMESPACE_URL, content)


def _feedback(job: Job, score: Score) -> Json:
    return feedback_entry(
        job,
        score.key,
        by=score.scorer,
        score=score.value,
        comment=score.comment,
        scorer=score.scorer,
    )
