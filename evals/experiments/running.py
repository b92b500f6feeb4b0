"""Runs and scores what an experiment has left to do. Each result is stored as it ends."""

import math
import multiprocessing
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from decimal import Decimal
from multiprocessing.pool import ThreadPool
from typing import Any

from django.db import transaction
from django.db.models import Avg, Count, Q, Sum
from django.utils import timezone

from evals.datasets.setups import EARLIER_TURNS
from evals.experiments.answering_models import models_of
from evals.experiments.playing import Player
from evals.mirror import mirror_experiment
from evals.models import Experiment, Result, Source
from evals.quality import record_daily_result
from evals.run_budget import OutOfMoney, RunBudget
from evals.scorers.custom import load_scorer
from evals.scorers.expectation import only_latest_turn
from evals.scorers.expected import EXPECTED, capped_by_calls, score_expected
from evals.scorers.judge import JUDGE, judge_job, judge_version, judging_cost, scores_of
from evals.scorers.matching import match_of
from evals.scorers.score import ONE_TO_FIVE, WORST, Score, measure
from jobs.lib.db import released_connection
from jobs.models import Job
from jobs.runtime.shutdown import shutdown
from jobs.services.threads import clear_thread
from jobs.states import JobStatus

DEFAULT_CONCURRENCY = 4
ZERO = Decimal(0)
_TOTALS = (
    *("score", "sample_size", "failed_jobs", "mean_seconds", "cost_usd", "judge_cost_usd"),
    *("answered_by", "finished_at", "langsmith_id"),
)


class Run:
    def __init__(
        self,
        experiment: Experiment,
        *,
        max_cost_usd: Decimal | None = None,
        keep_lease: Callable[[], None] = lambda: None,
    ) -> None:
        """`keep_lease` raises if another has taken over.

        It ends each transaction that writes a result, so that no takeover precedes the commit.
        """
        self.experiment, self._keep_lease = experiment, keep_lease
        self._scorers = [load_scorer(path) for path in experiment.custom_scorers]
        self._budget = RunBudget(max_cost_usd)
        self._stopping = threading.Event()

    @property
    def is_out_of_money(self) -> bool:
        return self._budget.has_run_out

    def finish(
        self,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        progress: Callable[[int, int], None] = lambda done, total: None,
        goes_on: Callable[[], bool] = lambda: True,
    ) -> Experiment:
        """It has no `finished_at` afterwards if it was interrupted, or ran out of money.

        `goes_on` is asked every second. Once it says no, only the turns under way are finished.
        """
        with released_connection():
            total = self.experiment.results.count()
            left = list(self.experiment.results.filter(is_done=False).values_list("pk", flat=True))
        done = total - len(left)
        progress(done, total)
        # Unlike an executor's, these threads do not keep a stopping scheduler alive.
        threads = ThreadPool(min(concurrency, len(left)) or 1)
        try:
            outcomes, awaited = threads.imap_unordered(self._do, left), len(left)
            while awaited:
                with suppress(multiprocessing.TimeoutError):
                    done += outcomes.next(timeout=1)
                    awaited -= 1
                    progress(done, total)
                if not goes_on():
                    self._stopping.set()
        finally:
            self._stopping.set()
            threads.close()
            threads.join()
        self._keep_lease()
        return _total_up(self.experiment)

    def _is_stopping(self) -> bool:
        return self._stopping.is_set() or shutdown.requested

    def _do(self, result_id: int) -> bool:
        if self._is_stopping():
            return False
        with released_connection():
            result = Result.objects.select_related("job").get(pk=result_id)
        if result.is_done:  # What it was copied from has been erased meanwhile.
            return True
        is_sampled = self.experiment.source == Source.JUDGED
        try:
            player = Player(self.experiment, result, self._budget, self._keep_lease)
            sampled = list(filter(None, [result.job]))
            jobs = sampled if is_sampled else player.play(self._is_stopping)
            if not (is_sampled or player.is_over):
                return False
            if jobs:  # A sampled job may have been erased since.
                self._score(result, jobs)
        except OutOfMoney:
            self._budget.has_run_out = True
            self._stopping.set()
            return False
        result.is_done = True
        with released_connection(), transaction.atomic():
            result.answered_by = models_of(jobs)
            if Result.objects.filter(pk=result.pk).select_for_update().filter(is_done=False):
                result.save()
            if not is_sampled and jobs[-1].thread_id:
                clear_thread(jobs[-1].thread_id)
            self._keep_lease()
        return True

    def _score(self, result: Result, jobs: list[Job]) -> None:
        job, turns = jobs[-1], result.setup.get(EARLIER_TURNS, [])
        failed = job.status != JobStatus.COMPLETED
        result.output = None if failed else job.output
        result.earlier_outputs = [only_latest_turn(each.output) for each in jobs[:-1]]
        if failed:
            where = f"Turn {len(jobs)}: " if turns else ""
            result.error = where + (job.error_message or f"The job was {job.status}.")
        result.confidence, result.seconds = job.confidence, sum(each.run_seconds for each in jobs)
        result.cost_usd += sum(each.running_cost_usd for each in jobs)

        key = self.experiment.score_key
        scores = self._score_turn(result, job, result.input, result.expected)
        # An example is as good as its worst turn, of those that have an expected output.
        for number, (turn, played) in enumerate(zip(turns, jobs, strict=False), start=1):
            if turn.get("expected") is not None:
                own = self._score_turn(result, played, turn["input"], turn["expected"])
                if _rank(own, key) < _rank(scores, key):
                    scores = [
                        replace(s, comment=f"Turn {number}. {s.comment}".strip()) for s in own
                    ]
        if not failed:
            scores += [score for scorer in self._scorers for score in scorer(result)]
        if self.experiment.judge_model and self.experiment.source == Source.DATASET:
            with released_connection():  # With what was paid before a stop or a crash.
                result.judge_cost_usd = judging_cost(jobs)
        result.scores = [asdict(score) for score in scores]

        if named := measure(scores, key):
            result.score, result.scored_by = named.value, named.signature
        if failed and (not named or turns):
            result.score = WORST if key.partition(".")[0] in (EXPECTED, JUDGE) else 0

    def _score_turn(self, result: Result, job: Job, input: Any, expected: Any) -> list[Score]:
        failed, judged = job.status != JobStatus.COMPLETED, []
        if (model := self.experiment.judge_model) and failed:
            version = judge_version(model=model, graph=job.graph)
            judged = [Score(JUDGE, WORST, JUDGE, version, ONE_TO_FIVE, "The job failed.")]
        elif model:
            with released_connection():
                self._keep_lease()
            judgement = judge_job(job=job, model=model, expected=expected, budget=self._budget)
            result.judge_cost_usd += judgement.cost_usd or ZERO
            judged = scores_of(judgement)
        scores = score_expected(
            graph=job.graph,
            input=input,
            output=None if failed else job.output,
            expected=expected,
            match=match_of(result.setup.get("match")),
            judged=judged[0] if judged else None,
        )
        if judged and (mark := judged[0].value) is not None:
            judged[0] = replace(judged[0], value=capped_by_calls(mark, scores))
        return scores + judged


def _rank(scores: list[Score], key: str) -> float:
    """A turn's place among the example's. Your own scorers see only the example as a whole."""
    found = measure(scores, key if key.partition(".")[0] == JUDGE else EXPECTED)
    return found.value if found and found.value is not None else math.inf


@transaction.atomic
def _total_up(experiment: Experiment) -> Experiment:
    totals = experiment.results.aggregate(
        left=Count("pk", filter=Q(is_done=False)),
        mean=Avg("score"),
        scored=Count("score"),
        failed=Count("pk", filter=~Q(error="")),
        cost=Sum("cost_usd", default=ZERO),
        judge_cost=Sum("judge_cost_usd", default=ZERO),
        mean_seconds=Avg("seconds", filter=Q(is_done=True), default=0.0),
        unscored_job_cost=Sum("job__running_cost_usd", filter=Q(is_done=False), default=ZERO),
    )
    experiment.score, experiment.sample_size = totals["mean"], totals["scored"]
    experiment.failed_jobs, experiment.mean_seconds = totals["failed"], totals["mean_seconds"]
    experiment.cost_usd = totals["cost"] + totals["unscored_job_cost"]
    experiment.judge_cost_usd = totals["judge_cost"]
    called = experiment.results.order_by().values_list("answered_by", flat=True).distinct()
    experiment.answered_by = sorted({model for models in called for model in models})
    if not totals["left"]:
        experiment.finished_at = timezone.now()
        experiment.langsmith_id = mirror_experiment(experiment)
        record_daily_result(experiment=experiment)
    experiment.save(update_fields=_TOTALS)
    return experiment
