"""The starter set: model-labelled issues about the Django that is installed."""

from pathlib import Path

import django

from evals.datasets.drafts import Draft
from evals.datasets.reading import read_dataset_file
from jobs.triage.code.index.build import Progress
from jobs.triage.code.services import find_or_add_repository
from jobs.triage.reports import TRIAGE

STARTER, STARTER_GRAPH = "starter", TRIAGE
FILE = Path(__file__).with_name("starter.jsonl")
CODE = Path(django.__file__).parent


def starter_drafts(*, progress: Progress | None = None) -> list[Draft]:
    repository = find_or_add_repository(name_or_source=str(CODE), progress=progress)
    drafts = read_dataset_file(FILE, graph=STARTER_GRAPH).drafts
    for draft in drafts:
        draft.input["repository"] = repository.name
    return drafts
