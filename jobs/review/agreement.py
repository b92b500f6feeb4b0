"""How far reviewers agree, on the items that several of them reviewed independently."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean
from typing import Any

from django.db.models import TextField
from django.db.models.functions import MD5, Cast, Concat

from jobs.review.models import OUTCOME_FIELDS, Criterion, IndependentReview

MOST_REVIEWS_READ = 5000


@dataclass(frozen=True)
class Agreement:
    subject: str
    items: int
    # Shares of the pairs of reviews of one item.
    same: float
    within_a_point: float | None
    # Krippendorff's. None where every value is the same, and chance explains that as well.
    alpha: float | None


def reviewer_agreement(graph: str = "") -> list[Agreement]:
    """On the verdict, and then on each line of the rubric."""
    reviews = IndependentReview.objects.order_by("-pk")
    if graph:
        reviews = reviews.filter(item__job__graph=graph)
    verdicts: dict[int, list[str]] = defaultdict(list)
    scores: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    said = Concat(*(Cast(name, TextField()) for name in OUTCOME_FIELDS))
    latest = reviews.annotate(outcome_digest=MD5(said)).values_list(
        "item", "outcome_digest", "scores"
    )
    for item, outcome, given in latest[:MOST_REVIEWS_READ]:
        verdicts[item].append(outcome)
        for key, score in given.items():
            scores[key][item].append(score)
    names = dict(Criterion.objects.values_list("key", "name"))
    rows = [
        agreement("Verdict", verdicts.values(), are_scores=False),
        *(agreement(names.get(k, k), scores[k].values(), are_scores=True) for k in sorted(scores)),
    ]
    return [row for row in rows if row]


def agreement(
    subject: str, items: Iterable[Sequence[Any]], *, are_scores: bool
) -> Agreement | None:
    """`items` holds, for each item, what its reviewers gave."""
    compared = [values for values in items if len(values) > 1]
    pairs = [pair for values in compared for pair in combinations(values, 2)]
    if not pairs:
        return None
    return Agreement(
        subject=subject,
        items=len(compared),
        same=fmean(a == b for a, b in pairs),
        within_a_point=fmean(abs(a - b) <= 1 for a, b in pairs) if are_scores else None,
        alpha=_alpha(compared, lambda a, b: (a - b) ** 2 if are_scores else a != b),
    )


def _alpha(items: Sequence[Sequence[Any]], distance: Callable[[Any, Any], float]) -> float | None:
    def disagreement(values: Sequence[Any]) -> float:
        pairs = combinations(Counter(values).items(), 2)
        return sum(m * n * distance(a, b) for (a, m), (b, n) in pairs) / (len(values) - 1)

    by_chance = disagreement([value for values in items for value in values])
    return 1 - sum(map(disagreement, items)) / by_chance if by_chance else None
