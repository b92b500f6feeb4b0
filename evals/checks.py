import re
from typing import Any

from django.conf import settings
from django.core import checks


def check_rubrics(**kwargs: Any) -> list[checks.CheckMessage]:
    rubrics = settings.AGENTOPS_JUDGE_RUBRICS
    if isinstance(rubrics, dict) and all(map(_is_rubric, rubrics.values())):
        return []
    rule = 'AGENTOPS_JUDGE_RUBRICS must look like {"graph": {"one_word": "What earns a 5."}}.'
    return [checks.Error(rule, id="evals.E001")]


def _is_rubric(rubric: Any) -> bool:
    # Providers allow little else in the names of a schema's fields.
    return isinstance(rubric, dict) and all(
        re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name) and isinstance(meaning, str)
        for name, meaning in rubric.items()
    )
