"""The user's own scorers, called as LangSmith calls its evaluators."""

import asyncio
import copy
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Number
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from evals.datasets.drafts import digest
from evals.models import Result
from evals.scorers.score import Score
from jobs.errors import InvalidInput
from jobs.graphs.manifest import import_entry
from jobs.lib.text import clip_text
from jobs.privacy.errors import describe_error

ARGUMENTS = ("inputs", "outputs", "reference_outputs", "run", "example", "attachments")
MAX_COMMENT_CHARS = 2000


@dataclass(frozen=True)
class CustomScorer:
    name: str
    version: str
    function: Callable[..., Any]
    # Each of the function's parameters, and the argument that it gets.
    parameters: dict[str, str]

    def __call__(self, result: Result) -> list[Score]:
        """One that raises, or returns nonsense, gives no score."""
        available = _arguments(result)
        try:
            reply = self.function(**{name: available[arg] for name, arg in self.parameters.items()})
            if inspect.iscoroutine(reply):
                reply = asyncio.run(reply)
            if isinstance(reply, Mapping) and "results" in reply:
                reply = reply["results"]
            return [self._score(item) for item in (reply if isinstance(reply, list) else [reply])]
        except (Exception, SystemExit) as error:
            return [Score(self.name, None, self.name, self.version, comment=describe_error(error))]

    def _score(self, reply: Any) -> Score:
        if hasattr(reply, "key") and hasattr(reply, "score"):  # an EvaluationResult
            reply = vars(reply)
        elif not isinstance(reply, Mapping):
            reply = {"value" if isinstance(reply, str) else "score": reply}
        if not {"score", "value"} & set(reply):
            raise TypeError("The scorer's reply has neither a score nor a value.")
        value, label = reply.get("score"), reply.get("value")
        if value is None and isinstance(label, Number):
            value, label = label, None
        if value is not None and not math.isfinite(value := float(value)):
            raise ValueError(f"The score is {value}.")
        comment = " ".join(str(part) for part in (label, reply.get("comment")) if part is not None)
        key = clip_text(str(reply.get("key") or self.name), 150)
        return Score(key, value, self.name, self.version, "", clip_text(comment, MAX_COMMENT_CHARS))


def load_scorer(path: str) -> CustomScorer:
    """From `file.py:function` or `package.module:function`."""
    try:
        target = import_entry(Path.cwd(), {}, path)
        function = getattr(target, "evaluate_run", target)
        declared = inspect.signature(function).parameters.values()
    except (Exception, SystemExit) as error:
        raise InvalidInput(f"Cannot load the scorer {path}: {describe_error(error)}") from error
    named = [p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    wanted = [p.name for p in named if p.name in ARGUMENTS or p.default is p.empty]
    parameters = {name: name for name in wanted}
    if not wanted or not set(wanted) <= set(ARGUMENTS):
        if len(wanted) != 2 or set(wanted) & set(ARGUMENTS[:3]):
            raise InvalidInput(f"The scorer {path} must take some of: {', '.join(ARGUMENTS)}.")
        parameters = dict(zip(wanted, ("run", "example"), strict=True))
    return CustomScorer(path.rpartition(":")[2], _version(target), function, parameters)


def _version(target: Any) -> str:
    if version := getattr(target, "version", None):
        return str(version)
    try:
        source = inspect.getsource(getattr(target, "func", target))
    except (OSError, TypeError):
        return "unknown"
    return digest(source)[:8]


def _arguments(result: Result) -> dict[str, Any]:
    """Copies, so that a scorer cannot change what is stored."""
    inputs, outputs, expected, metadata = copy.deepcopy(
        (result.input, _as_object(result.output), _as_object(result.expected), result.metadata)
    )
    run = SimpleNamespace(id=result.job_id, inputs=inputs, outputs=outputs, error=None)
    example = SimpleNamespace(id=result.key, inputs=inputs, outputs=expected, metadata=metadata)
    return dict(zip(ARGUMENTS, (inputs, outputs, expected, run, example, {}), strict=True))


def _as_object(value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    return value if isinstance(value, dict) else {"output": value}
