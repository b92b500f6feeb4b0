"""Figures and conditions, as messages write them."""

from decimal import Decimal

from jobs.lib.money import format_usd
from observability.alerts.models import Kind, Rule

_SAMPLED = (Kind.QUALITY, Kind.ERROR_RATE, Kind.THUMBS_DOWN, Kind.P95_DURATION)
_UNITS = ((172_800, 86_400, "day"), (3600, 3600, "hour"), (600, 60, "minute"))


def number(value: float | Decimal, places: int = 1) -> str:
    return f"{value:,.{places}f}".rstrip("0").removesuffix(".")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float | Decimal) -> str:
    size, unit = next((each[1:] for each in _UNITS if seconds >= each[0]), (1, "second"))
    amount = number(seconds / size, 1 if seconds >= 10 else 3)
    return f"{amount} {unit}{'' if amount == '1' else 's'}"


def the_last(minutes: int) -> str:
    length = duration(minutes * 60) if minutes >= 60 else counted(minutes, "minute")
    return f"the last {length.removeprefix('1 ')}"


def condition(rule: Rule) -> str:
    limit, window = rule.threshold, the_last(rule.window_minutes)
    usd, percent = format_usd(limit), f"{number(limit, 2)}%"
    text = {
        Kind.QUALITY: f"The judge's 7-day mean is below {number(limit, 2)}",
        Kind.COSTLY_JOB: f"A job costs over {usd}, or runs into its budget",
        Kind.ERROR_RATE: f"Over {percent} of the jobs of {window} failed",
        Kind.SLOW_JOB: f"A job ran over {duration(limit)}",
        Kind.STALLED: f"Jobs are queued, with no worker alive for {duration(limit)}",
        Kind.QUESTION_DEADLINE: f"A question's deadline is within {duration(limit)}",
        Kind.REVIEW_WAIT: f"A review has waited over {duration(limit * 3600)}",
        Kind.THUMBS_DOWN: f"Over {percent} of the thumbs of {window} point down",
        Kind.P95_DURATION: f"The 95th percentile of run time in {window} is over {duration(limit)}",
        Kind.SPEND: f"The jobs of {window} cost over {usd}",
        Kind.SPENDING_CAP: f"A spending cap is used to {percent}, or refuses jobs",
    }[Kind(rule.kind)]
    if rule.min_sample > 1 and rule.kind in _SAMPLED:
        text += f", given at least {rule.min_sample:,}"
    return f"{text} ({rule.graph})" if rule.graph else text
