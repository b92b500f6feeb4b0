from argparse import ArgumentParser
from decimal import Decimal
from typing import Any, cast

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from langchain_core.outputs import LLMResult
from pydantic import BaseModel

from jobs.costs.bills import Bill, read_message
from jobs.costs.budget import Budget
from jobs.costs.model_names import split_model_name
from jobs.costs.prices import PriceList, Usage
from jobs.graphs.chat_models import chat_model
from jobs.lib.money import format_usd
from jobs.models import Job
from jobs.privacy.errors import describe_error
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext

ISSUE = "Classify this issue as a bug, a feature or a question: The app crashes when I save."


class Classified(BaseModel):
    """The kind of the issue."""

    kind: str


class _Bills(BaseCallbackHandler):
    def __init__(self) -> None:
        self.bills: list[Bill] = []

    def on_llm_end(self, response: LLMResult, **details: Any) -> None:
        message = getattr(response.generations[0][0], "message", None)
        self.bills.append(read_message(message, response.llm_output or {}))


class Command(BaseCommand):
    help = "Make one small call as triage would, and print its cost or what is wrong."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("model", nargs="?", help="provider:model; by default AGENTOPS_MODEL")

    def handle(self, *args: Any, model: str | None, **options: Any) -> None:
        if not (name := model or settings.AGENTOPS_MODEL):
            raise CommandError("Name a model as provider:model, or set AGENTOPS_MODEL.")
        listener = _Bills()

        def listened_to(**limits: int) -> BaseChatModel:
            return chat_model(name, max_tokens=limits["max_tokens"]).model_copy(
                update={"callbacks": [listener]}
            )

        budget = Budget(Job(model=name, max_cost_usd=settings.AGENTOPS_MAX_COST_USD))
        context = TriageContext(cast("Any", None), budget, listened_to)
        try:
            outcome = consult(context, cast("Any", {}), [HumanMessage(ISSUE)], Classified)
        except Exception as error:
            cause = f" ({describe_error(error.__cause__, 300)})" if error.__cause__ else ""
            raise CommandError(f"{name} failed. {describe_error(error, 1000)}{cause}") from error
        if outcome.update.get("cut_short"):
            raise CommandError(f"Triage cannot afford {name} within AGENTOPS_MAX_COST_USD.")
        cost = _describe_cost(name, listener.bills)
        if outcome.answer is None:
            raise CommandError(f"{name} failed. {outcome.update['agent_errors'][0]} {cost}")
        self.stdout.write(f"{name} works. {cost}")


def _describe_cost(name: str, bills: list[Bill]) -> str:
    provider, model = split_model_name(name)
    prices, total = PriceList.load(), Decimal(0)
    usage = sum((bill.usage or Usage() for bill in bills), Usage())
    used = f"It took {usage.input_tokens:,} tokens in and {usage.output_tokens:,} out"
    for bill in bills:
        price = prices.find(bill.model, model, provider=provider, tier=bill.tier)
        if bill.stated_usd is not None:
            total += bill.stated_usd
        elif bill.usage is None:
            return "It reports no usage, so its calls count by an estimate."
        elif price is None:
            return f"{used}. {bill.model or model} has no price: add one in the console."
        else:
            total += price.cost(bill.usage)
    return f"{used}, and cost {format_usd(total)}."
