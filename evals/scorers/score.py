from dataclasses import dataclass

ONE_TO_FIVE = "1-5"
ZERO_TO_ONE = "0-1"
WORST, BEST = 1, 5


@dataclass(frozen=True)
class Score:
    """Scores are averaged only with others of the same key, scorer and version."""

    key: str
    # None where the scorer failed or gave only a label; the comment then says which.
    value: float | None
    scorer: str
    version: str
    # Empty where it is not known.
    scale: str = ""
    comment: str = ""

    @property
    def signature(self) -> str:
        return f"{self.scorer}@{self.version}"
