from argparse import ArgumentParser
from decimal import Decimal
from functools import partial
from typing import Any, cast

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError
from langchain_core.messages import HumanMessage
from pydantic import BaseModel

from jobs.costs.bills import Bill
from jobs.costs.budget import Budget
from jobs.costs.forecasts import exact_cost
from jobs.costs.model_request import Request
from jobs.costs.prices import PriceList, Usage
from jobs.graphs.chat_models import chat_model
from jobs.lib.money import format_usd
from jobs.metering import paid_by
from jobs.metering.model_call import ModelCall, Payer
from jobs.models import Job
from jobs.privacy.errors import describe_error
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext

ISSUE = "Classify this issue as a bug, a feature or a question: The app crashes when I save."


class Classified(BaseModel):
    """The kind of the issue."""

    kind: str


class _Bills(Payer):
    def __init__(self) -> None:
        self.charged: list[tuple[Request, Bill]] = []

    def charge(self, call: ModelCall, bill: Bill, reply: Any, error: BaseException | None) -> None:
        self.charged.append((call.request, bill))


class Command(BaseCommand):
    help = "Make one small call as triage would, and print its cost or what is wrong."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("model", nargs="?", help="provider:model; by default AGENTOPS_MODEL")

    def handle(self, *args: Any, model: str | None, **options: Any) -> None:
        if not (name := model or settings.AGENTOPS_MODEL):
            raise CommandError("Name a model as provider:model, or set AGENTOPS_MODEL.")
        bills = _Bills()
        budget = Budget(Job(model=name, max_cost_usd=settings.AGENTOPS_MAX_COST_USD))
        context = TriageContext(cast("Any", None), budget, partial(chat_model, name))
        try:
            with paid_by(bills):
                outcome = consult(context, cast("Any", {}), [HumanMessage(ISSUE)], Classified)
        except Exception as error:
            cause = f" ({describe_error(error.__cause__, 300)})" if error.__cause__ else ""
            raise CommandError(f"{name} failed. {describe_error(error, 1000)}{cause}") from error
        if outcome.update.get("cut_short"):
            raise CommandError(f"Triage cannot afford {name} within AGENTOPS_MAX_COST_USD.")
        cost = _describe_cost(bills.charged)
        if outcome.answer is None:
            raise CommandError(f"{name} failed. {outcome.update['agent_errors'][0]} {cost}")
        self.stdout.write(f"{name} works. {cost}")


def _describe_cost(charged: list[tuple[Request, Bill]]) -> str:
    prices, total = PriceList.load(), Decimal(0)
    usage = sum((bill.usage for _, bill in charged if bill.usage and not bill.is_estimate), Usage())
    used = f"It took {usage.input_tokens:,} tokens in and {usage.output_tokens:,} out"
    for request, bill in charged:
        if (cost := exact_cost(prices, request, bill)) is not None:
            total += cost
        elif bill.usage is None or bill.is_estimate:
            return "It reports no usage, so its calls count by an estimate."
        else:
            return f"{used}. {bill.model or request.model} has no price: add one in the console."
    return f"{used}, and cost {format_usd(total)}."
