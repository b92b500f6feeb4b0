"""Pays for the judge's calls, within its daily limit and the limit of the run."""

import zlib
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Count, Q, Sum
from django.utils import timezone

from evals.models import Judgement
from evals.run_budget import RunBudget
from jobs.costs.bills import Bill
from jobs.costs.forecasts import budgeted_cost, exact_cost
from jobs.costs.prices import PriceList, Usage
from jobs.errors import BudgetExceeded
from jobs.lib.db import released_connection
from jobs.lib.money import format_usd
from jobs.metering.model_call import ModelCall, Payer

# A model with no price cannot be limited in dollars.
UNPRICED_CALLS_A_DAY = 2000
_LOCK = zlib.crc32(b"agentops judge spend")


class JudgePayer(Payer):
    """Stores the judgement with its worst case, so that a call cut off by a crash still counts.

    A call whose exact cost never becomes known stays at that.
    """

    def __init__(self, judgement: Judgement, budget: RunBudget) -> None:
        self.hit_a_limit = False
        self._judgement = judgement
        self._budget = budget
        self._held = Decimal(0)
        # A judgement may take several calls. These are of the earlier ones, and of the latest.
        self._settled_usd = Decimal(0)
        self._call_usd: Decimal | None = None
        with released_connection():
            self._prices = PriceList.load()

    def admit(self, call: ModelCall) -> None:
        self.settle()
        self.hit_a_limit = False
        most = Usage(call.request.prompt.most, call.request.own_limit or 0)
        worst_case = budgeted_cost(self._prices, call.request, Bill(usage=most))
        self._held = self._budget.hold_all(worst_case or Decimal(0))
        with released_connection(), transaction.atomic():
            if self._judgement.pk:
                self._judgement.save(update_fields=["cost_usd"])
            _check_daily_limit(worst_case)
            self._count(worst_case)
            self._judgement.save()

    def charge(self, call: ModelCall, bill: Bill, reply: Any, error: BaseException | None) -> None:
        self.hit_a_limit = bill.hit_a_limit
        if (cost := exact_cost(self._prices, call.request, bill)) is not None:
            self._count(cost)

    def settle(self) -> None:
        spent = self._call_usd or Decimal(0)
        self._budget.settle(held=self._held, spent=spent)
        self._settled_usd += spent
        self._held, self._call_usd = Decimal(0), None

    def _count(self, usd: Decimal | None) -> None:
        self._call_usd = usd
        total = self._settled_usd + (usd or 0)
        self._judgement.cost_usd = None if usd is None and not total else total


def _check_daily_limit(worst_case: Decimal | None) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_LOCK])
    midnight = timezone.now().replace(hour=0, minute=0, second=0, microsecond=0)
    today = Judgement.objects.filter(created_at__gte=midnight).aggregate(
        spent=Sum("cost_usd", default=Decimal(0)), unpriced=Count("pk", filter=Q(cost_usd=None))
    )
    limit = settings.AGENTOPS_JUDGE_DAILY_USD
    if today["spent"] + (worst_case or 0) > limit:
        raise BudgetExceeded(
            f"The judge has spent {format_usd(today['spent'])} today, and this call could pass "
            f"AGENTOPS_JUDGE_DAILY_USD, which is {format_usd(limit)}."
        )
    if worst_case is None and today["unpriced"] >= UNPRICED_CALLS_A_DAY:
        raise BudgetExceeded(
            f"A judge with no price makes {UNPRICED_CALLS_A_DAY:,} calls a day at most. "
            "Give it one in AGENTOPS_PRICES."
        )
