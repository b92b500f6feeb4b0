from pathlib import Path

from evals.datasets.reading import read_examples
from evals.models import DailyEvalResult
from jobs.triage.evaluation import TriageEvaluation


def test_each_label_names_code_that_the_installed_django_has():
    text = TriageEvaluation.starter_file.read_text()
    for draft in read_examples(text, name="starter", graph="triage").drafts:
        code = Path(
            TriageEvaluation.starter_repository, draft.expected["relevant_files"][0]
        ).read_text()
        symbol = draft.metadata["symbol"]
        assert f"def {symbol}(" in code or f"class {symbol}" in code
        assert draft.metadata["labels"] == "model-labelled"


def test_with_no_flags_and_no_key_the_starter_set_is_scored_and_recorded(run_evals, api):
    outcome = run_evals()

    assert (outcome.code, outcome["dataset"], outcome["failed_jobs"]) == (0, "starter", 0)
    assert outcome["score"] > 4
    assert api.get("/metrics/quality").json() == {
        "rolling_avg_7d": float(DailyEvalResult.objects.get().avg_score),
        "latest_date": outcome["created_at"][:10],
        "sample_size": 16,
        "source": "dataset",
    }
