"""Say what an index holds and leaves out, so that an empty one cannot pass for a good one."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from jobs.triage.code.index.files import LeftOut

_ROLE_NAMES = {"test": "tests", "other": "documents, examples and other text"}
_MOST_NAMED = 8


@dataclass(frozen=True)
class Coverage:
    """Counts of files."""

    source: dict[str, int] = field(default_factory=dict)  # by language
    other: dict[str, int] = field(default_factory=dict)  # by role
    left_out: dict[str, dict[str, int]] = field(default_factory=dict)  # by reason, then language
    code_files: int = 0  # in the index, apart from tests and vendored code

    def lines(self) -> list[str]:
        other = {_ROLE_NAMES.get(role, role): count for role, count in self.other.items()}
        return [
            f"Source: {_counted(self.source)}",
            f"Also indexed: {_counted(other)}",
            *self.left_out_lines(),
        ]

    def left_out_lines(self) -> list[str]:
        return [
            f"Left out ({why}): {_counted(what)}" for why, what in sorted(self.left_out.items())
        ]

    @property
    def warning(self) -> str:
        source = sum(self.source.values())
        lost = sum(
            count
            for reason, counts in self.left_out.items()
            for language, count in counts.items()
            if language not in ("other", "folders") and reason != LeftOut.DATA.value
        )
        code = self.code_files + lost
        everything = source + sum(self.other.values())
        own = everything - self.other.get("vendored", 0)
        if source and 5 * source >= code and (source >= 5 or 20 * source >= own):
            return ""
        found = f"Little source code was found ({source:,} of {everything:,} files)"
        return (
            f"{found if source else 'No source code was found'}, so triage may miss the faulty "
            "file. Check the folder, its .gitignore and its .gitattributes."
        )


def _counted(counts: Mapping[str, int]) -> str:
    ranked = Counter(dict(sorted(counts.items()))).most_common()
    named = [f"{name} {count:,}" for name, count in ranked[:_MOST_NAMED]]
    if rest := sum(count for _, count in ranked[_MOST_NAMED:]):
        named.append(f"{rest:,} more")
    return "; ".join(named) or "none"
