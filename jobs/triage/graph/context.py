"""What the agents are given for one run. None of it is checkpointed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Protocol

from langchain_core.language_models import BaseChatModel

from jobs.triage.graph.codebase import Codebase
from jobs.triage.graph.state import Kind, SimilarIssue


class Budget(Protocol):
    @property
    def remaining_usd(self) -> Decimal: ...

    def likely_cost_usd(self, input_chars: int, output_tokens: int) -> Decimal: ...

    def mark_cut_short(self) -> None: ...


class SourceUnavailable(Exception):
    """A source of prior reports could not be asked. The report is written without it."""


class PriorReports(Protocol):
    """A place where the same problem may have been reported before."""

    def similar_to(self, *, title: str, body: str) -> list[SimilarIssue]: ...


class KindTeacher(Protocol):
    def learned_kind(self, *, title: str, body: str) -> Kind | None:
        """Return the kind that this project would give the issue, if it has taught any."""


@dataclass(frozen=True)
class TriageContext:
    code: Codebase
    budget: Budget
    chat_model: Callable[..., BaseChatModel] | None = None  # None in offline mode
    interactive: bool = True
    prior_reports: Sequence[PriorReports] = ()
    teacher: KindTeacher | None = None
