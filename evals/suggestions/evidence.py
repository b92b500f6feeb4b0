"""An assistant's reviewed turns: some to draft from, and the rest to prove a draft on."""

import json
from collections.abc import Iterator
from itertools import islice
from statistics import fmean
from typing import Any

from django.conf import settings
from django.db.models import Q, QuerySet

from evals.datasets.drafts import digest
from evals.datasets.from_jobs import VOUCHED_FOR, origin_of
from evals.experiments.recordings import record_older
from evals.experiments.subjects import name_to_run
from evals.models import Example, Judgement
from jobs.graphs.registry import is_agent_graph
from jobs.lib.text import clip_text
from jobs.messages import last_question, last_reply
from jobs.models import Assistant, Job, Purpose, ReviewStatus
from jobs.models.large_values import sparingly
from jobs.privacy.redaction import redact
from jobs.review.models import ReviewItem, Verdict
from jobs.review.tool_calls import calls_made
from jobs.services.replays import turn_of

MOST_SHOWN = 12
MOST_EXAMPLES = 200
LONGEST_TEXT = 700
# How many of the latest verdicts, and of the judge's scores, are looked through.
_DEPTH = 100


def reviewed_examples(assistant: Assistant) -> list[Example]:
    """The latest, whether their turn was right or was corrected."""
    reviewed = Example.objects.filter(dataset__name__startswith="reviewed-", expected__isnull=False)
    of_graph = Q(dataset__graph=name_to_run(assistant))
    record_older(reviewed.filter(of_graph))
    own = Q(assistant_id=assistant.pk)
    if assistant.is_system or is_agent_graph(assistant.graph):  # Also those that came from no job.
        own |= of_graph & Q(assistant_id=None)
    latest = reviewed.filter(own).select_related("dataset").order_by("-pk")
    return list(sparingly(latest, MOST_EXAMPLES)[:MOST_EXAMPLES])


def turns_to_draft_from(assistant: Assistant, examples: list[Example]) -> list[Job]:
    """Every second corrected turn is kept back, to tell whether a draft helps beyond its own."""
    tested = {example.origin for example in examples}
    faults = {origin_of(job): job for job in reversed(_faults(assistant))}
    newest_first = list(reversed(faults.items()))
    corrected = [job for origin, job in newest_first if origin in tested]
    others = [job for origin, job in newest_first if origin not in tested]
    shown = corrected[1::2] if others or len(corrected) > 1 else corrected
    return list(islice(_alternating(shown, others), MOST_SHOWN))


def question_digest(value: Any) -> str:
    """The same words may have been asked in another conversation."""
    return digest(" ".join(last_question(value).lower().split()) or value)


def input_of(job: Job) -> Any:
    return turn_of(job)[0].input


def describe_turn(job: Job) -> dict[str, Any]:
    """For the drafting model, without the personal data that patterns can find."""
    items = list(job.review_items.exclude(verdict="").order_by("pk"))
    judgement = job.judgements.exclude(score=None).order_by("pk").last()
    asked, corrected = input_of(job), job.corrected_output
    told = {
        "user_wrote": last_question(asked) or asked,
        "agent_called": calls_made(job),
        "agent_answered": last_reply(job.original_output) or job.original_output,
        "verdict": job.review_status or "scored low",
        "right_answer": corrected and (last_reply(corrected) or corrected),
        "right_calls": items and items[-1].tool_calls,
        "reviewers_notes": "\n".join(
            filter(None, [*(item.note for item in items), *(n.note for n in job.span_notes.all())])
        ),
        "judges_reasons": judgement and judgement.reasons,
    }
    return {
        name: clip_text(
            each if isinstance(each, str) else json.dumps(each, ensure_ascii=False), LONGEST_TEXT
        )
        for name, each in redact(told).items()
        if each
    }


def _faults(assistant: Assistant) -> list[Job]:
    """Newest first. A person's approval overrules the judge's low score."""
    low = settings.AGENTOPS_JUDGE_REVIEW_BELOW
    decided = _of(assistant, ReviewItem.objects.exclude(verdict=""))
    wrong = decided.exclude(verdict=Verdict.APPROVED).exclude(
        job__review_status=ReviewStatus.APPROVED
    )
    scored = decided.exclude(scores={}).values_list("job", "scores")[:_DEPTH]
    judged = Judgement.objects.filter(score__lt=low).exclude(job__review_status__in=VOUCHED_FOR)
    ids = {
        *wrong.values_list("job", flat=True)[:_DEPTH],
        *(job for job, scores in scored if fmean(scores.values()) < low),
        *_of(assistant, judged).values_list("job", flat=True)[:_DEPTH],
    }
    return list(Job.objects.filter(pk__in=ids).only("thread").order_by("-created_at"))


def _of(assistant: Assistant, rows: QuerySet[Any]) -> QuerySet[Any]:
    own = Q(job__options__assistant_id=str(assistant.pk))
    if assistant.is_system:
        own |= Q(job__graph=assistant.graph) & ~Q(job__options__has_key="assistant_id")
    return rows.filter(own, job__purpose=Purpose.PRODUCTION).order_by("-pk")


def _alternating(first: list[Job], second: list[Job]) -> Iterator[Job]:
    for at in range(MOST_SHOWN):
        yield from (*first[at : at + 1], *second[at : at + 1])
