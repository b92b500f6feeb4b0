"""Takes out of the ledger whatever names a person, when their job goes."""

from collections.abc import Collection
from typing import Any
from uuid import UUID, uuid4

from django.db.models import BigIntegerField, Func, Value
from django.db.models.functions import Cast

from jobs.models import Job
from jobs.search.causes import Cause
from jobs.search.terms import term
from jobs.services.erasure import ERASED
from observability.ledger.models import CallName, Entry
from observability.ledger.recording import counts_in_ledger, record_again


def anonymise(*, instance: Job, **kwargs: Any) -> None:
    """Receives `pre_delete`, so that it covers pruning, erasure and any other way to go."""
    if not counts_in_ledger(instance):
        return
    row = Entry.objects.filter(job=instance)
    cause = row.values_list("cause", "cause_details")
    if (found := cause.first()) is None:
        record_again(job_ids=[instance.pk])
    key, details = found or cause.get()
    wordless = {"cause_details": details | {"message": ""}} if details else {}
    row.update(job=None, owner=None, app_user="", groups={}, label_terms=[], **wordless)
    same_cause = Entry.objects.exclude(cause="").filter(cause=key)
    if details and not same_cause.exclude(job=None).order_by("-finished_at").values("pk").first():
        # The key is a digest of the message, by which a guess at that could be confirmed.
        same_cause.update(cause=Cause(**wordless["cause_details"]).key)


def forget_tool_names(*, job: Job, job_ids: Collection[UUID], **kwargs: Any) -> None:
    """A graph can name a tool's call anything. So a name that no other job has is erased too."""
    own = Entry.objects.filter(job=job).values_list("call_terms", flat=True).first() or []
    others = Entry.objects.exclude(job=None).exclude(job__in=job_ids)
    for tool in CallName.objects.filter(kind="tool", digest__in=own):
        if others.filter(call_terms__contains=[tool.digest]).exists():
            continue
        terms: Any = "call_terms"
        for digest in (tool.digest, term("failed_tool", tool.name)):
            terms = Func(
                terms,
                Cast(Value(digest), BigIntegerField()),
                function="array_remove",
                output_field=Entry.call_terms.field,
            )
        Entry.objects.filter(call_terms__contains=[tool.digest]).update(call_terms=terms)
        tool.name, tool.digest = ERASED, term("tool", uuid4())
        tool.save()
