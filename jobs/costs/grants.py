"""How much of what is left one call gets, and the output limit that keeps it within that."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from jobs.costs.forecasts import Forecast
from jobs.costs.model_request import Request
from jobs.costs.prices import PRECISION

ZERO, UNLIMITED = Decimal(0), Decimal("Infinity")
# Taken for the longest reply of a model whose client does not say.
LONGEST_REPLY_TOKENS = 128_000
# The Responses API refuses a lower limit.
SHORTEST_REPLY_TOKENS = 16
# Doubt about the size of a prompt does not push the limit below this, while money is left for it.
USEFUL_REPLY_TOKENS = 1024


@dataclass(eq=False)
class Ask:
    """A call that wants money, and has none yet."""

    request: Request
    is_stream: bool = False
    # The limit at which its share cut an earlier try short.
    cut_at: int = 0
    # Calls that are likely to ask in a moment.
    others_expected: int = 0
    # What it would set aside if it were alone, once that is known.
    wanted_usd: Decimal = UNLIMITED
    at: float = field(default_factory=time.monotonic)


@dataclass(frozen=True, eq=False)
class Grant:
    forecast: Forecast
    # The output limit to send, where it is ours and not the call's own.
    limit: int | None = None
    # Kept from other calls while this one is in flight.
    reserved_usd: Decimal = ZERO
    # The most that it counts for, if how it ended never becomes known.
    most_if_lost_usd: Decimal = ZERO
    # Its limit leaves money for parallel calls, so a reply that reaches it is asked for again.
    is_share: bool = False

    def if_lost_usd(self, tries: int = 1) -> Decimal:
        return min(self.reserved_usd * tries, self.most_if_lost_usd).quantize(PRECISION)


def grant_within(left_usd: Decimal, request: Request, forecast: Forecast) -> Grant | None:
    """None where not even the prompt and the shortest reply are likely to fit."""
    if (price := forecast.price) is None:
        return Grant(forecast)
    likely_usd, most_usd = price.cost(forecast.likely), price.cost(forecast.most)
    if forecast.is_assumed:
        # The model may turn out to be free, so an assumed price refuses nothing.
        if not left_usd:
            return Grant(forecast)
        likely_usd, most_usd = min(likely_usd, left_usd / 2), min(most_usd, left_usd / 2)
    if likely_usd > left_usd:
        return None
    rate = ZERO if request.is_embedding else price.output_rate(forecast.most) * request.choices
    if not rate:
        return Grant(forecast, None, min(most_usd, left_usd), likely_usd)

    wanted = request.own_limit or request.model_limit or LONGEST_REPLY_TOKENS
    safe, likely = int((left_usd - most_usd) / rate), int((left_usd - likely_usd) / rate)
    if forecast.is_assumed:
        safe = likely = max(safe, SHORTEST_REPLY_TOKENS)
    if likely < min(wanted, SHORTEST_REPLY_TOKENS):
        return None
    tokens = min(wanted, max(safe, min(likely // 2, USEFUL_REPLY_TOKENS), SHORTEST_REPLY_TOKENS))
    if tokens < wanted and not request.can_be_limited and request.own_limit:
        return None
    reserved_usd = min(most_usd + tokens * rate, left_usd)
    # With no limit of its own that fits, a call may take all that the job has. To count all of
    # that would end every job that crashes in a call, so half stays for the job to go on with.
    if_lost_usd = (likely_usd + left_usd) / 2
    if tokens == request.own_limit:
        if_lost_usd = max(if_lost_usd, reserved_usd)
    limit = tokens if tokens < wanted and request.can_be_limited else None
    return Grant(forecast, limit, reserved_usd, ZERO if forecast.is_assumed else if_lost_usd)


def share_of(room_usd: Decimal, ask: Ask, whole: Grant, others: Sequence[Decimal]) -> Grant | None:
    """A call's even part of `room_usd`, beside calls that want the amounts in `others`.

    None where `whole` is no more than that, and where the call must have `whole` or wait.
    """
    request, forecast = ask.request, whole.forecast
    if not (forecast.price and request.can_be_limited and request.can_be_repeated):
        return None
    rate = forecast.price.output_rate(forecast.most) * request.choices
    if request.is_embedding or forecast.is_assumed or not rate:
        return None
    prompt_usd = forecast.price.cost(forecast.most)
    # A share never costs thinking. A second try pays for the prompt again, so a dear prompt is
    # risked only with as much again for the reply.
    least_usd = prompt_usd + max((request.thinking_tokens + USEFUL_REPLY_TOKENS) * rate, prompt_usd)
    takers = len(others) + 1
    for wanted_usd in sorted(others):  # Those that want less than an even part leave the rest.
        if wanted_usd <= room_usd / takers:
            room_usd, takers = room_usd - wanted_usd, takers - 1
    # A stream with a share is held back until its end, which is worth avoiding.
    if ask.is_stream and whole.reserved_usd + (takers - 1) * 2 * least_usd <= room_usd:
        return None
    if (takers := min(takers, int(room_usd / least_usd))) < 1:
        return None
    part_usd = room_usd / takers
    if whole.reserved_usd <= part_usd:
        return None
    tokens = int((part_usd - prompt_usd) / rate)
    reserved_usd = prompt_usd + tokens * rate
    if_lost_usd = (forecast.price.cost(forecast.likely) + reserved_usd) / 2
    return Grant(forecast, tokens, reserved_usd, if_lost_usd, is_share=True)
