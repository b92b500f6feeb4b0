"""Tell an issue's kind from its labels."""

import re
from collections.abc import Iterable

from jobs.triage.code.models import Repository
from jobs.triage.issues.models import IssueKind, LabelMapping

# As in `type: bug`, `kind/bug`, `[Type] Bug` and `C-bug`; not `status: needs support`.
_PREFIX = re.compile(r"\A\W*(?:(?:issue[ -]?)?type|kind|category|issue|[cikt])\s*[]:/-]+", re.I)


def mapping_of(repository: Repository) -> LabelMapping:
    return LabelMapping.objects.filter(repository=repository).first() or LabelMapping()


def kind_of(labels: Iterable[str], mapping: LabelMapping) -> str:
    """Return the one kind that the labels mean; nothing if they mean none, or several."""
    held = {_plain(form) for label in labels for form in (label, _PREFIX.sub("", label))}
    kinds = [
        kind
        for kind in IssueKind.values
        if held & {_plain(label) for label in re.split(r"[,\n]", getattr(mapping, kind))} - {""}
    ]
    return kinds[0] if len(kinds) == 1 else ""


def _plain(label: str) -> str:
    """Drop case, punctuation and emoji, unless they are all there is."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<!\w):\w+:", "", label).casefold())
    return " ".join(words) or label.strip()
