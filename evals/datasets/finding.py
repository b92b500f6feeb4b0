"""Finds the examples that a command names, and the repository that each is about."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from evals.datasets.columns import Choices
from evals.datasets.drafts import Draft
from evals.datasets.reading import Reading, read_dataset_file
from evals.datasets.services import drafts_of
from evals.models import Dataset
from jobs.errors import InvalidInput
from jobs.graphs.registry import spec_or_default
from jobs.services.submission import DEFAULT_GRAPH

STARTER = "starter"


@dataclass
class Examples:
    name: str
    graph: str
    drafts: list[Draft]
    is_partial: bool = False
    # How a file was read.
    reading: Reading | None = None
    # The dataset's own, for the examples that do not say otherwise.
    match: dict[str, Any] = field(default_factory=dict)


def find_examples(
    *,
    name_or_file: str,
    graph: str = "",
    limit: int | None = None,
    choices: Choices | None = None,
) -> Examples:
    """A stored dataset's, the starter set's or a file's. `graph` overrides a dataset's own."""
    if dataset := Dataset.objects.filter(name=name_or_file).first():
        found = Examples(dataset.name, graph or dataset.graph, drafts_of(dataset))
        found.match = dataset.match
    elif name_or_file == STARTER:
        found = Examples(STARTER, graph or DEFAULT_GRAPH, _starter_drafts())
    elif (path := Path(name_or_file).expanduser()).exists():
        reading = read_dataset_file(path, graph=graph or DEFAULT_GRAPH, choices=choices)
        found = Examples(path.name, graph or DEFAULT_GRAPH, reading.drafts, reading=reading)
    else:
        names = ", ".join([STARTER, *Dataset.objects.values_list("name", flat=True)[:20]])
        raise InvalidInput(f'"{name_or_file}" is neither a file nor a dataset. Datasets: {names}.')
    if choices not in (None, Choices()) and not found.reading:
        raise InvalidInput(f"{found.name} is not a file, so it has no columns or sheets to choose.")
    if not found.drafts:
        raise InvalidInput(f"The dataset {found.name} has no examples.")
    if limit is not None and limit < len(found.drafts):
        found.drafts, found.is_partial = found.drafts[:limit], True
    return found


def set_repository(*, drafts: Sequence[Draft], pattern: str) -> None:
    """Point each example at a name, folder or URL, in which `{field}` is from its metadata."""
    prepare = cache(spec_or_default(DEFAULT_GRAPH).evaluation.prepare_repository)
    for draft in drafts:
        source = pattern
        for name in re.findall(r"\{(\w+)\}", pattern):
            if name not in draft.metadata:
                raise InvalidInput(f'{draft.place}: it has no "{name}" to put into {pattern}.')
            source = source.replace(f"{{{name}}}", str(draft.metadata[name]))
        draft.input["repository"] = prepare(source)


def _starter_drafts() -> list[Draft]:
    evaluation = spec_or_default(DEFAULT_GRAPH).evaluation
    if evaluation.starter_file is None:
        return []
    repository = evaluation.prepare_repository(evaluation.starter_repository)
    drafts = read_dataset_file(evaluation.starter_file, graph=DEFAULT_GRAPH).drafts
    for draft in drafts:
        draft.input["repository"] = repository
    return drafts
