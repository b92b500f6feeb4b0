"""Holds a judge's call to its limits before it is sent, and prices it afterwards."""

import zlib
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Count, Q, Sum
from django.utils import timezone
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage
from langchain_core.outputs import LLMResult

from evals.models import Judgement
from evals.run_budget import RunBudget
from jobs.costs.bills import Bill, read_body, read_message
from jobs.costs.model_request import Request, read_request
from jobs.costs.output_limits import find_limit
from jobs.costs.prices import PriceList, Usage
from jobs.costs.refusals import refusal_status, was_never_sent
from jobs.errors import BudgetExceeded
from jobs.lib.db import released_connection
from jobs.lib.money import format_usd

# A model with no price cannot be limited in dollars.
UNPRICED_CALLS_A_DAY = 2000
_LOCK = zlib.crc32(b"agentops judge spend")


class JudgeMeter(BaseCallbackHandler):
    """Stores the judgement with its worst case, so that a call cut off by a crash still counts."""

    raise_error = True

    def __init__(self, judgement: Judgement, budget: RunBudget) -> None:
        self.hit_a_limit = False
        self._judgement = judgement
        self._budget = budget
        self._request = Request("")
        self._limit = 0
        self._held = Decimal(0)
        # A judgement may take several calls. These are of the earlier ones, and of the latest.
        self._settled_usd = Decimal(0)
        self._call_usd: Decimal | None = None
        with released_connection():
            self._prices = PriceList.load()

    def expect(self, model: BaseChatModel) -> None:
        """Not every client tells a callback its output limit."""
        self._limit = find_limit(vars(model)) or 0

    def on_chat_model_start(
        self, serialized: Any, messages: list[list[BaseMessage]], **details: Any
    ) -> None:
        self.settle()
        self.hit_a_limit = False
        metadata = details.get("metadata") or {}
        self._request = read_request(
            messages[0],
            details.get("invocation_params") or {},
            model=str(metadata.get("ls_model_name") or ""),
            provider=str(metadata.get("ls_provider") or ""),
        )
        worst_case = self._price(Usage(self._request.prompt.most, self._limit))
        self._held = self._budget.hold_all(worst_case or Decimal(0))
        with released_connection(), transaction.atomic():
            if self._judgement.pk:
                self._judgement.save(update_fields=["cost_usd"])
            _check_daily_limit(worst_case)
            self._count(worst_case)
            self._judgement.save()

    def on_llm_end(self, response: LLMResult, **details: Any) -> None:
        choice = response.generations[0][0]
        self._charge(read_message(getattr(choice, "message", None), response.llm_output or {}))

    def on_llm_error(self, error: BaseException, **details: Any) -> None:
        if refusal_status(error) or was_never_sent(error):
            self._count(Decimal(0))
        elif completion := getattr(error, "completion", None):
            self._charge(read_body(completion.model_dump()))

    def settle(self) -> None:
        spent = self._call_usd or Decimal(0)
        self._budget.settle(held=self._held, spent=spent)
        self._settled_usd += spent
        self._held, self._call_usd = Decimal(0), None

    def _charge(self, bill: Bill) -> None:
        self.hit_a_limit = bill.hit_a_limit
        if bill.free or bill.stated_usd is not None:
            self._count(bill.stated_usd or Decimal(0))
        elif bill.usage:
            self._count(self._price(bill.usage, bill.model, bill.tier))

    def _count(self, usd: Decimal | None) -> None:
        self._call_usd = usd
        total = self._settled_usd + (usd or 0)
        self._judgement.cost_usd = None if usd is None and not total else total

    def _price(self, usage: Usage, model: str = "", tier: str = "") -> Decimal | None:
        request = self._request
        price = self._prices.find(model, request.model, provider=request.provider, tier=tier)
        return price.cost(usage) if price else None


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
