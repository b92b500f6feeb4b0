"""A model scores a job's output from 1 to 5 on a rubric."""

from collections.abc import Iterable
from decimal import Decimal
from statistics import fmean
from typing import Any

from django.db import transaction
from django.db.models import Sum

from evals.datasets.drafts import digest
from evals.mirror import mirror_judgement
from evals.models import Judgement
from evals.run_budget import OutOfMoney, RunBudget
from evals.scorers import rubrics
from evals.scorers.material import job_material, thread_material
from evals.scorers.score import BEST, ONE_TO_FIVE, WORST, Score
from jobs.errors import InvalidInput
from jobs.graphs.chat_models import chat_model
from jobs.lib.db import released_connection
from jobs.lib.text import clip_text
from jobs.models import Job
from jobs.privacy.errors import describe_error

JUDGE = "judge"
OUTPUT_TOKENS = 2000
MAX_REASON_CHARS = 1000


def check_model(name: str) -> None:
    """Raises `InvalidInput` where no call could be made: an unknown provider, or no key."""
    try:
        chat_model(name, max_tokens=OUTPUT_TOKENS)
    except Exception as error:
        raise InvalidInput(f"Cannot use the model {name}: {describe_error(error)}") from error


def judge_version(*, model: str, graph: str, of_thread: bool = False) -> str:
    rubric = rubrics.rubric_for(graph, of_thread=of_thread)
    return f"{model}/{digest(rubrics.instructions(rubric, of_thread=of_thread))[:8]}"


def judge_job(
    *,
    job: Job,
    model: str,
    expected: Any = None,
    budget: RunBudget | None = None,
    of_thread: bool = False,
    anew: bool = False,
) -> Judgement:
    """Judge the graph's own output, or the whole thread up to this job.

    A judgement that failed has an error and no score. An earlier score is reused, unless `anew`.
    """
    # LangChain is slow to import, and most processes never judge.
    from evals.scorers.judge_call import ask_judge
    from evals.scorers.judge_payer import JudgePayer

    version = judge_version(model=model, graph=job.graph, of_thread=of_thread)
    if not anew:
        with released_connection():
            earlier = job.judgements.filter(version=version, score__isnull=False).first()
        if earlier:
            earlier.cost_usd = None  # This caller did not pay for it.
            return earlier

    judgement = Judgement(job=job, version=version, is_of_thread=of_thread)
    if job.skips_judge:
        judgement.error = "Judging is off for the token that sent this job's trace."
        return judgement
    rubric = rubrics.rubric_for(job.graph, of_thread=of_thread)
    with released_connection():
        material = (
            thread_material(job=job) if of_thread else job_material(job=job, expected=expected)
        )
    prompt = [("system", rubrics.instructions(rubric, of_thread=of_thread)), ("user", material)]
    payer = JudgePayer(judgement, budget or RunBudget())
    try:
        schema = rubrics.verdict_schema(rubric)
        verdict = ask_judge(model, prompt, schema, payer=payer, max_tokens=OUTPUT_TOKENS)
        judgement.criteria = _marks(verdict, rubric)
        judgement.score = fmean(mark["score"] for mark in judgement.criteria.values())
    except OutOfMoney:
        raise
    except Exception as error:
        judgement.error = describe_error(error, 500)
    finally:
        payer.settle()
    # The payer stores it when a call is sent. A verdict from LangChain's cache needed no call.
    if judgement.pk or judgement.score is not None:
        with released_connection(), transaction.atomic():
            # The ledger locks the job for its score. An erasure locks it before its judgements.
            Job.objects.filter(pk=job.pk).select_for_update(no_key=True).exists()
            fields = ["criteria", "score", "error", "cost_usd"]
            judgement.save(update_fields=fields if judgement.pk else None)
            if not of_thread:  # In LangSmith it would pass for the score of the last turn.
                mirror_judgement(job=job, judgement=judgement)
    return judgement


def judging_cost(jobs: Iterable[Job]) -> Decimal:
    paid = Judgement.objects.filter(job__in=jobs).aggregate(usd=Sum("cost_usd"))
    return Decimal(paid["usd"] or 0)


def scores_of(judgement: Judgement) -> list[Score]:
    version = judgement.version
    return [
        Score(JUDGE, judgement.score, JUDGE, version, ONE_TO_FIVE, judgement.error),
        *(
            Score(f"{JUDGE}.{name}", mark["score"], JUDGE, version, ONE_TO_FIVE, mark["reason"])
            for name, mark in judgement.criteria.items()
        ),
    ]


def _marks(verdict: Any, rubric: dict[str, str]) -> dict[str, dict[str, Any]]:
    marks = {}
    for name in rubric:
        mark = verdict.get(name) if isinstance(verdict, dict) else None
        if not isinstance(mark, dict):
            raise ValueError(f"The judge gave no score for {name}.")
        score = mark.get("score")
        if type(score) not in (int, float) or not WORST <= mark["score"] <= BEST:
            raise ValueError(f"The judge gave {name} {score!r}, which is not from 1 to 5.")
        reason = clip_text(str(mark.get("reason") or ""), MAX_REASON_CHARS)
        marks[name] = {"score": score, "reason": reason}
    return marks
