"""Decides what an ended call is billed for, from all that was seen of it."""

from dataclasses import replace

from jobs.costs.bills import Bill
from jobs.costs.prices import Usage
from jobs.costs.refusals import refusal_status, was_never_sent
from jobs.costs.tokens import estimate_text
from jobs.metering.http import Traffic
from jobs.models.span import CostNote

# What a client raises over a request that it cannot build.
_MISTAKES = (TypeError, ValueError, KeyError, AttributeError, NotImplementedError)


def final_bill(
    *,
    traffic: Traffic,
    account: Bill | None,
    text: str,
    error: BaseException | None,
    prompt: Usage,
    limit: int | None,
    is_known_client: bool,
) -> Bill:
    """`account` is the client's, and None if it gave nothing back. `prompt` is our estimate."""
    if account and account.free:
        return account
    bill = traffic.bill()
    if account and bill.usage:
        # The reply has the units that LangChain's account leaves out.
        bill = bill.filled_from(replace(account, note=None) if account.usage else account)
    elif account:
        bill = account.filled_from(bill)
    elif not traffic.accepted:
        # A client of the user's own may raise the same over a reply that was billed.
        is_mistake = is_known_client and not traffic.requests and isinstance(error, _MISTAKES)
        is_free = is_mistake or _was_turned_away(traffic, error)
        lost = Bill(note=CostNote.UNKNOWN_END, lost_tries=traffic.unanswered or 1)
        return Bill(free=True) if is_free else lost

    text = text or "".join(reply.text for reply in traffic.accepted)
    written = limit if bill.hit_a_limit and limit else estimate_text(text).likely
    broke_off = not bill.finish_reasons and (error is not None or (account is None and text))
    if bill.usage is None:
        note = CostNote.BROKEN_OFF if broke_off else CostNote.NO_USAGE
        return replace(bill, usage=prompt + Usage(0, written), note=note)
    if broke_off:
        usage = replace(bill.usage, output_tokens=max(bill.usage.output_tokens, written))
        return replace(bill, usage=usage, note=CostNote.BROKEN_OFF)
    if traffic.unanswered:
        return replace(bill, note=CostNote.RETRIED, lost_tries=traffic.unanswered)
    return bill


def _was_turned_away(traffic: Traffic, error: BaseException | None) -> bool:
    if traffic.requests:
        return not traffic.unanswered
    return error is not None and bool(refusal_status(error) or was_never_sent(error))
