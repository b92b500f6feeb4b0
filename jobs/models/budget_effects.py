"""What a job's budget did to a model call, as its span keeps it and as a person reads it."""

from typing import TypedDict

# An output limit below this is likely to change a reply. Most calls get a higher one, to no effect.
TIGHT_LIMIT_TOKENS = 2048


class BudgetEffects(TypedDict, total=False):
    # For the job's other calls to end.
    waited_seconds: float
    # Sent in place of the call's own.
    output_limit: int
    # That limit was its share beside parallel calls.
    shared: bool
    stream_held_back: bool
    cut_short: bool
    asked_again: bool
    # The thinking budget that it asked for, in tokens.
    thinking_reduced_from: int
    refused: bool
    # A cap had left the job less than its budget.
    under_cap: bool


# The badge of each that a user would notice, the gravest first.
_BADGES = {
    "refused": "Refused",
    "thinking_reduced_from": "Less thinking",
    "cut_short": "Cut short",
    "asked_again": "Asked again",
    "waited_seconds": "Waited",
    "stream_held_back": "Held back",
}
_SENTENCES = {
    "waited_seconds": "It waited {:.1f} s for other calls, as the budget had no room beside them.",
    "asked_again": "It was asked again, as its share of the budget had cut an earlier reply short.",
    "output_limit": "The budget limited its reply to {:,} tokens.",
    "shared": "That was its share beside parallel calls.",
    "stream_held_back": "Its stream was passed on only once the reply was known to be whole.",
    "thinking_reduced_from": "It asked for {:,} tokens of thinking, and got fewer or none.",
    "cut_short": "The reply was cut short at that limit.",
    "under_cap": "A spending cap had left the job less than its budget.",
}


def hindrance(effects: BudgetEffects) -> str:
    """A word or two for how the call was held up or changed. Empty if it hardly was."""
    if badge := next((badge for name, badge in _BADGES.items() if name in effects), ""):
        return badge
    is_tight = effects.get("output_limit", TIGHT_LIMIT_TOKENS) < TIGHT_LIMIT_TOKENS
    return "Low limit" if is_tight else ""


def describe(effects: BudgetEffects) -> str:
    given = dict(effects)
    return " ".join(text.format(given[name]) for name, text in _SENTENCES.items() if name in given)
