"""A file under suspicion: the signals that rank it, and the clues that explain them."""

from collections import defaultdict
from dataclasses import dataclass, field

from jobs.triage.graph.codebase import Definition


@dataclass(frozen=True)
class Clue:
    """Why a file is a suspect, in words for the report, and where in it to look."""

    signal: str
    reason: str
    line: int | None = None
    symbol: str | None = None
    phrase: str | None = None
    in_title: bool = False


@dataclass
class Suspect:
    signals: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    clues: list[Clue] = field(default_factory=list)
    # For "text" and for "title": the definitions that match, best first, with their shares.
    matches: dict[str, list[tuple[Definition, float]]] = field(default_factory=dict)

    @property
    def closest(self) -> Definition | None:
        """The definition that best matches the issue's words."""
        return next((matches[0][0] for matches in self.matches.values()), None)

    def add(self, strength: float, clue: Clue) -> None:
        self.signals[clue.signal] += strength
        self.clues.append(clue)


Suspects = defaultdict[str, Suspect]
