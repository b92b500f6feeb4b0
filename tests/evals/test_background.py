"""Experiments that are started in the console."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal
from uuid import uuid4

import pytest
from django.utils import timezone

from evals.experiments import background, running
from evals.models import Dataset, Example, Experiment, Judgement, Result
from jobs.lib.db import released_connection
from jobs.models import Job
from jobs.services.assistants import create_assistant, update_assistant
from jobs.services.permissions import Caller
from tests.evals.conftest import PROJECT
from tests.fakes.openai import Reply
from tests.support.pages import form_values, submit, visible_text
from tests.support.protocol import say
from tests.support.waiting import wait_until

LIMIT = "Spend at most (USD)"


@pytest.fixture
def start_page(run, settings, openai_server):
    """Six examples, each of which costs $0.00012."""
    settings.AGENTOPS_GRAPHS = str(PROJECT / "payments.json")
    openai_server.responder = lambda body: Reply("Four", input_tokens=0, output_tokens=200)
    dataset = Dataset.objects.create(name="sums", graph="tutor")
    for n in range(6):
        Example.objects.create(dataset=dataset, key=n, input=say(f"Sum {n}"), expected="Four")
    return f"/admin/evals/experiment/start/{dataset.pk}/"


def work():
    for pk in Experiment.objects.filter(is_wanted=True).values_list("pk", flat=True):
        background.advance_experiment(str(pk))
    return Experiment.objects.latest("created_at")


def test_a_form_starts_one_experiment_and_a_reviewer_none(
    start_page, admin_client, reviewer_client
):
    values = form_values(admin_client.get(start_page).text)
    assert reviewer_client.post(start_page, values).status_code == 403

    urls = {admin_client.post(start_page, values).url for _ in range(2)}

    [url] = urls
    assert "0 of 6 scored" in visible_text(admin_client.get(url))
    experiment = work()
    assert (experiment.score, experiment.is_wanted, Experiment.objects.count()) == (5, False, 1)


def test_it_stops_at_its_limit_and_goes_on_with_more(start_page, admin_client, openai_server):
    url = submit(admin_client, start_page, "Start", {LIMIT: "0.0005"}).url

    experiment = work()

    billed = sum(each.output_tokens for each in openai_server.ledger) * Decimal("0.6e-6")
    assert Decimal("0.0004") < billed == background.spent_on(experiment) <= Decimal("0.0005")
    assert "It reached its limit of $0.0005" in visible_text(admin_client.get(url))
    admin_client.post(url.replace("change", "go-on"), {"max_cost_usd": "1"})
    assert work().sample_size == 6


def test_a_turn_that_the_limit_cut_short_before_a_crash_is_run_again(
    start_page, admin_client, monkeypatch
):
    url = submit(admin_client, start_page, "Start", {LIMIT: "0.0005"}).url
    with monkeypatch.context() as patch:
        patch.setattr(running.Player, "_start_over", lambda player: 1 / 0)
        work()

    admin_client.post(url.replace("change", "go-on"), {"max_cost_usd": "5"})
    experiment = work()

    assert (experiment.score, experiment.failed_jobs) == (5, 0)
    assert experiment.cost_usd == sum(job.running_cost_usd for job in Job.objects.all())


def test_judging_that_was_paid_for_before_a_crash_counts(
    start_page, admin_client, openai_server, settings, monkeypatch
):
    settings.AGENTOPS_JUDGE_MODEL = "openai:gpt-4o-mini"
    url = submit(admin_client, start_page, "Start", {"use_judge": "on"}).url

    def paid():
        costs = (
            Judgement.objects.values_list("cost_usd"),
            Job.objects.values_list("running_cost_usd"),
        )
        return sum(usd for rows in costs for (usd,) in rows)

    with monkeypatch.context() as patch:
        patch.setattr(running, "models_of", lambda jobs: 1 / 0)
        experiment = work()
    assert Judgement.objects.exists() and background.spent_on(experiment) == paid()

    admin_client.post(url.replace("change", "go-on"), {"max_cost_usd": "5"})
    experiment = work()
    assert experiment.cost_usd + experiment.judge_cost_usd == paid()


def test_a_stop_lets_no_more_turns_begin(start_page, admin_client, openai_server):
    url = submit(admin_client, start_page, "Start").url
    may_answer = threading.Event()
    openai_server.responder = lambda body: may_answer.wait(60) and "Four"
    worker = threading.Thread(target=background.advance_experiment, args=[url.split("/")[-3]])
    worker.start()
    wait_until(lambda: Experiment.objects.filter(results__job__isnull=False).count() == 4)

    admin_client.post(url.replace("change", "stop"))
    asked = timezone.now()
    wait_until(lambda: Experiment.objects.filter(heard_at__gt=asked + timedelta(seconds=1)))
    may_answer.set()
    worker.join()

    text = visible_text(admin_client.get(url))
    assert "4 of 6 scored" in text
    assert "admin stopped it." in text


@pytest.mark.parametrize(
    ("owner", "step", "form"),
    [
        (running.Player, "play", {LIMIT: "0.0005"}),
        (running.Player, "_start_over", {LIMIT: "0.0005"}),
        (running.Player, "_run", {"use_judge": "on"}),
        (running, "models_of", {}),
    ],
    ids=["turn", "starting over", "judging", "result"],
)
def test_a_worker_that_thaws_after_a_takeover_spends_and_changes_nothing(
    start_page, judge, admin_client, openai_server, monkeypatch, owner, step, form
):
    pk = submit(admin_client, start_page, "Start", form).url.split("/")[-3]
    frozen, thawed = threading.Event(), threading.Event()
    usual, finish = getattr(owner, step), running.Run.finish

    def freezing(*args):
        frozen.set()
        thawed.wait(60)
        return usual(*args)

    def paid_and_stored():
        rows = (Result.objects.order_by("pk").values(), Experiment.objects.values("is_wanted"))
        return Job.objects.count(), Judgement.objects.count(), *map(list, rows)

    with ThreadPoolExecutor() as pool:
        with monkeypatch.context() as patch:
            patch.setattr(owner, step, freezing)
            # All that follows the thaw comes before its next look at the lease.
            patch.setattr(running.Run, "finish", lambda run, goes_on: finish(run, concurrency=1))
            first = pool.submit(released_connection()(background.advance_experiment), pk)
            assert frozen.wait(60)
        Experiment.objects.update(lease=uuid4())
        before = paid_and_stored()
        thawed.set()
        first.result()

    assert paid_and_stored() == before
    Experiment.objects.update(heard_at=timezone.now() - background.ABANDONED_AFTER)
    experiment = work()
    assert experiment.sample_size == (4 if LIMIT in form else 6)
    assert background.spent_on(experiment) <= experiment.max_cost_usd


def test_a_version_has_its_settings_under_the_examples_own(
    start_page, admin_user, admin_client, run_evals, openai_server
):
    caller, context = Caller(admin_user), {"system_prompt": "First.", "level": "school"}
    made = create_assistant(caller=caller, graph="tutor", name="Maths", context=context)
    update_assistant(caller=caller, assistant_id=made.pk, context={"system_prompt": "Second."})
    # As a turn of version 1 leaves it, whose run chose a level of its own.
    given = {"configurable": context | {"level": "college"}}
    Example.objects.update(setup={"config": given}, origin="thread:1")

    def prompts():
        return {each.request["messages"][0]["content"] for each in openai_server.ledger[-6:]}

    outcome = run_evals("--dataset", "sums", "--assistant", "maths")
    assert (outcome["assistant_version"], prompts()) == (2, {"Second. (college)"})
    submit(admin_client, start_page, "Start", {"Run it on": "Maths, version 1"})
    assert (work().assistant_version, prompts()) == (1, {"First. (college)"})
    assert "no version 9" in run_evals("--dataset", "sums", "--assistant", "Maths@9").stderr


def test_no_other_graph_stands_in_for_one_that_is_not_served(start_page, admin_client):
    Dataset.objects.update(graph="gone")

    # A browser takes the first choice where none is selected.
    assert re.search(
        r'<select name="subject".*?>\s*<option value="">', admin_client.get(start_page).text
    )
    assert submit(admin_client, start_page, "Start", {"Run it on": "Choose…"}).status_code == 400


def test_the_ledger_keeps_what_it_and_its_judge_cost(start_page, judge, admin_client, api):
    submit(admin_client, start_page, "Start", {"use_judge": "on"})
    experiment = work()
    spent = {"judging_usd": 6 * 0.0035, "evals_usd": float(experiment.cost_usd)}
    experiment.delete()

    page = admin_client.get("/admin/reports/report/usage/")

    shown = {name: float(usd) for name, usd in page.context["report"]["overhead"].items()}
    assert shown == pytest.approx(spent) and all(spent.values())
    assert "judging cost $0.02" in visible_text(page)
    assert api.get("/reports/usage").json()["overhead"] is None


def test_a_graph_that_is_gone_stops_it_with_the_reason(start_page, admin_client, settings):
    submit(admin_client, start_page, "Start")
    settings.AGENTOPS_GRAPHS = str(PROJECT / "support.json")

    assert "tutor" in work().stopped_because


def test_another_worker_finishes_what_a_killed_one_began(
    stack, start_page, admin_client, openai_server, settings
):
    stack.env |= openai_server.env
    stack.env |= {"AGENTOPS_GRAPHS": settings.AGENTOPS_GRAPHS, "AGENTOPS_LEASE_SECONDS": "3"}
    first, usual, calls = stack.worker(), openai_server.responder, iter(range(100))
    openai_server.responder = lambda body: (next(calls) == 2 and first.kill()) or usual(body)
    submit(admin_client, start_page, "Start")
    first.wait()

    Experiment.objects.update(heard_at=timezone.now() - background.ABANDONED_AFTER)
    stack.worker()
    stack.scheduler()

    experiment = wait_until(Experiment.objects.exclude(finished_at=None).first, timeout=90)
    assert (experiment.score, experiment.sample_size) == (5, 6)
