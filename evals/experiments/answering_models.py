"""Which models really answered. A graph is free to ignore the one that it is asked to use."""

import re
from collections.abc import Iterable

from django.conf import settings

from evals.models import Experiment
from jobs.costs.model_names import split_model_name
from jobs.models import Job, Span, SpanKind, SpanStatus

# What a provider adds to a name, or an alias has in its place.
_RELEASE = re.compile(r"([-@](\d{4}-\d\d-\d\d|\d{8}|\d{3,4}|v\d+:\d+)|[-:]latest)+$")
_FAMILIES = {
    "gpt": r"gpt|^o\d",
    "claude": "claude",
    "gemini": "gemini|gemma",
    "mistral": r"m[ia](ni|gi)?[sx]tral|codestral|devstral",
    **{name: name for name in ("deepseek", "llama", "qwen", "grok")},
}


def models_of(jobs: Iterable[Job]) -> list[str]:
    calls = Span.objects.filter(job__in=jobs, kind=SpanKind.MODEL, status=SpanStatus.OK)
    return sorted(calls.exclude(model="").values_list("model", flat=True).distinct())


def model_label(experiment: Experiment) -> str:
    if experiment.answered_by is None:
        return experiment.model or "no model"
    return ", ".join(experiment.answered_by) or "no model"


def is_chosen(experiment: Experiment) -> bool:
    """A graph that has a model of its own is not at fault for ignoring the default."""
    return bool(experiment.model != settings.AGENTOPS_MODEL)


def unused_model_warning(experiment: Experiment) -> str:
    asked, answered = split_model_name(experiment.model)[1], experiment.answered_by
    if not asked or answered is None or _bare(asked) in map(_bare, answered):
        return ""
    who = f"{', '.join(answered)} answered" if answered else "no model answered"
    return (
        f"Asking for {experiment.model} had no effect: {who}. "
        'A graph reads the choice from config["configurable"]["model"].'
    )


def same_family(first: str, second: str) -> bool:
    """By the model's name and not the provider's, which may serve many families."""
    return bool(first and second) and _family(first) == _family(second)


def family_warning(experiment: Experiment) -> str:
    """A judge tends to favour its own family's writing."""
    judge, called = experiment.judge_model, experiment.answered_by
    if not judge:
        return ""
    if called is None:  # It has not run yet, but its sampled jobs have.
        called = models_of(Job.objects.filter(pk__in=experiment.results.values("job")))
    # With no provider in front, the colon of a name such as `phi3:mini` would pass for one.
    kin = next((name for name in called if same_family(judge, f":{name}")), None)
    if not kin:
        return ""
    return f"The judge, {judge}, is of the same family as {kin}, and may score it too kindly."


def _family(name: str) -> str:
    model = split_model_name(name)[1].lower().rpartition("/")[2]
    known = (family for family, pattern in _FAMILIES.items() if re.search(pattern, model))
    return next(known, re.split(r"[^a-z]", model)[0] or model)


def _bare(model: str) -> str:
    return _RELEASE.sub("", model.lower().rpartition("/")[2]).rpartition("anthropic.")[2]
