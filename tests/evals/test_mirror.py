from django.core.management import call_command

from evals.models import DailyEvalResult, Example


def test_a_langsmith_dataset_is_imported(capitals, langsmith_server):
    row = {"inputs": {"country": "Peru"}, "outputs": {"capital": "Lima"}, "metadata": {"n": 1}}
    langsmith_server.add_dataset("theirs", [row])

    call_command("import_dataset", "mine", "--langsmith", "theirs", "--graph", "capitals")

    example = Example.objects.get()
    assert (example.input, example.expected, example.metadata) == tuple(row.values())


def test_an_experiment_is_mirrored_and_the_daily_result_leads_to_it(
    capitals, run_evals, judge, langsmith_server, deliver, admin_client
):
    outcome = run_evals(*capitals, "--record")
    deliver()

    experiment_id = DailyEvalResult.objects.get().experiment_id
    assert experiment_id in str(langsmith_server.projects)
    assert len(langsmith_server.examples) == 4
    marks = [f["score"] for f in langsmith_server.feedback.values() if f["key"] == "quality_score"]
    assert marks == [4] * 4
    page = admin_client.get(f"/admin/evals/experiment/{experiment_id}/change/")
    assert str(page.context["experiment"].pk) == outcome["id"]


def test_a_real_jobs_score_is_put_on_its_own_trace(
    run, run_evals, judge, langsmith_server, deliver
):
    job = run("echo")

    run_evals()
    deliver()

    job.refresh_from_db()
    sent = langsmith_server.feedback.values()
    on_trace = [(f["key"], f["score"]) for f in sent if f["run_id"] == str(job.langsmith_run_id)]
    assert on_trace.count(("quality_score", 4)) == 1
    assert DailyEvalResult.objects.get().experiment_id in str(langsmith_server.projects)
