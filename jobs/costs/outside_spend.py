"""What the calls that belong to no job have cost, by the day."""

from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.db import transaction
from django.db.models import F, Sum
from django.utils import timezone

from jobs.costs.bills import Bill
from jobs.costs.forecasts import budgeted_cost, exact_cost
from jobs.costs.model_request import Request
from jobs.costs.models import OutsideSpend
from jobs.costs.prices import PriceList, Usage
from jobs.lib.text import clean_text

LOOK_BACK = timedelta(days=30)


@transaction.atomic
def count_call(source: str, request: Request, bill: Bill, *, was_heard: bool) -> None:
    """`was_heard` says that a request was seen to leave the process."""
    prices, usage = PriceList.load(), bill.usage or Usage()
    cost = budgeted_cost(prices, request, bill)
    if cost is None and not was_heard:
        return  # A model that runs in this process.
    is_exact = not bill.note and exact_cost(prices, request, bill) is not None
    row, _ = OutsideSpend.objects.get_or_create(
        day=timezone.now().date(),
        source=clean_text(source)[:200],
        model=clean_text(bill.model or request.model)[:200],
    )
    OutsideSpend.objects.filter(pk=row.pk).update(
        calls=F("calls") + 1,
        unpriced_calls=F("unpriced_calls") + int(not is_exact),
        tokens=F("tokens") + usage.input_tokens + usage.output_tokens,
        cost_usd=F("cost_usd") + (cost or 0),
    )


def recent_outside_spend() -> dict[str, Any]:
    rows = OutsideSpend.objects.filter(day__gt=timezone.now().date() - LOOK_BACK)
    return rows.aggregate(calls=Sum("calls"), cost_usd=Sum("cost_usd", default=Decimal(0)))
