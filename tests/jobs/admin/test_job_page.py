import html

import pytest
from django.contrib.admin.models import LogEntry
from django.utils.html import strip_tags

from jobs.models import Job, Purpose, SpanKind, SpanStatus
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM
from tests.support.factories import JobFactory, SpanFactory
from tests.support.fixtures_code import CRASH
from tests.support.pages import submit


def url(job, page="change"):
    return f"/admin/jobs/job/{job.pk}/{page}/"


def test_a_job_shows_its_output_figures_and_steps(reviewer_client, run):
    job = run("echo", {"text": "hello"})

    page = reviewer_client.get(url(job)).text

    assert "HELLO" in page
    assert "Steps</a></dt><dd>1</dd>" in page
    span = reviewer_client.get(f"/admin/spans/{job.pk}/{job.spans.get().pk}/").text
    assert "hello" in span and "HELLO" in span


def test_a_report_shows_the_lines_that_it_cites(reviewer_client, run, shop_repository, shop_folder):
    job = run("triage", {"repository": "shop", **CRASH})
    cited = job.output["relevant_files"][0]

    context = reviewer_client.get(url(job)).context

    line = html.unescape(strip_tags(dict(context["citations"][0].lines)[cited["line"]]))
    assert line == (shop_folder / cited["path"]).read_text().split("\n")[cited["line"] - 1]


def test_a_report_outlives_its_repository(reviewer_client, run, shop_repository):
    job = run("triage", {"repository": "shop", **CRASH})
    shop_repository.delete()

    assert "not in the repository's index" in reviewer_client.get(url(job)).text


@pytest.mark.parametrize("graph", ["triage", "echo"])
@pytest.mark.parametrize(
    "value", [{}, [], 0, "text", [{"role": 1}], {"title": {"a": 1}, "items": 1}]
)
def test_any_json_can_be_shown(reviewer_client, queued, graph, value):
    item = queued(graph=graph, input=value, output=value)

    for path in (url(item.job), f"/admin/review/reviewitem/{item.pk}/change/", "/admin/"):
        assert reviewer_client.get(path).status_code == 200


def test_what_makes_figures_doubtful_is_marked(reviewer_client):
    job = JobFactory(
        completed=True,
        purpose=Purpose.EXAMPLE,
        contents_pruned=True,
        langsmith_url="https://ls.test/r/1",
    )
    SpanFactory(job=job, kind=SpanKind.MODEL, status=SpanStatus.ABANDONED)

    page = reviewer_client.get(url(job)).text

    for mark in (
        "been pruned",
        ">Example<",
        ">Unpriced<",
        ">Abandoned<",
        'href="https://ls.test/r/1"',
    ):
        assert mark in page


def test_pause_resume_and_cancel_act_on_the_job_and_a_refusal_is_told(reviewer_client):
    job, statuses = JobFactory(), []
    for action in ("pause", "resume", "cancel", "pause"):
        response = reviewer_client.post(url(job, "act"), {"action": action}, follow=True)
        statuses.append(Job.objects.get().status)

    assert statuses == ["paused", "queued", "cancelled", "cancelled"]
    assert "only a queued or running job can be paused" in response.text


def test_a_job_can_be_rated_and_sent_to_review(reviewer_client):
    job = JobFactory(completed=True)

    reviewer_client.post(url(job, "act"), {"action": "down", "comment": "Off"})
    reviewer_client.post(url(job, "act"), {"action": "review"})

    assert job.feedback.get().comment == "Off"
    assert job.review_items.get().reasons == ["thumbs_down", "manual"]


def test_an_answer_that_comes_too_late_is_refused_and_kept(reviewer_client, run):
    job = run("asks")
    question = job.questions.get()
    cancel_job(job_id=job.pk, caller=SYSTEM)

    typed = {"question": question.pk, f"{question.pk}-answer_parts": "Only on 2.3"}
    response = reviewer_client.post(url(job), typed)

    assert response.status_code == 409
    assert "a command cancelled the job" in response.text
    assert "Only on 2.3" in response.text


def test_an_answer_need_not_be_text(reviewer_client, run):
    job = run("asks_for_a_number")
    pk = job.questions.get().pk

    blank = submit(reviewer_client, url(job), "Send the answer")
    submit(
        reviewer_client,
        url(job),
        "Send the answer",
        {f"{pk}-answer_parts.kind": "Number", "Answer": "7"},
    )

    assert "Give an answer" in blank.text
    assert job.questions.get().answer == 7


def test_a_replay_from_a_step_runs_only_from_there(reviewer_client, run):
    job = run("steps", {"steps": 3})
    second = job.spans.order_by("started_at")[1]

    form = reviewer_client.get(url(job, "replay"), {"step": second.pk}).context["form"]
    reviewer_client.post(url(job, "replay"), {"checkpoint_id": form.initial["checkpoint_id"]})

    replay = run_here(job.replays.get().pk)
    assert (replay.output["done"], replay.spans.count()) == ([0, 1, 2], 2)


def test_the_form_starts_a_triage_job(reviewer_client, reviewer, shop_repository):
    typed = {"repository": shop_repository.pk, "title": "T", "body": "a\r\nb", "tags": "x, y"}

    reviewer_client.post("/admin/jobs/job/add/", typed)

    job = Job.objects.get()
    assert (job.owner, job.tags) == (reviewer, ["x", "y"])
    assert job.input == {"repository": "shop", "title": "T", "body": "a\nb"}


@pytest.mark.parametrize(
    ("graph", "text", "cause"),
    [
        ("echo", "{", "not valid JSON"),
        ("echo", "[1]", "must be a JSON object"),
        ("echo", "[" * 5000, "levels deep"),
        ("nothing", "{}", "no graph named"),
    ],
)
def test_a_bad_new_job_is_explained(reviewer_client, graphs, graph, text, cause):
    response = reviewer_client.post(f"/admin/jobs/job/add/?graph={graph}", {"input": text})

    assert cause in response.text
    assert not Job.objects.exists()


def test_only_an_admin_erases_a_job_and_only_a_finished_one(reviewer_client, admin_client, queued):
    job, unfinished = queued(input={"title": "A secret"}).job, JobFactory()

    assert reviewer_client.post(url(job, "delete")).status_code == 403
    assert "Cancel it before" in admin_client.post(url(unfinished, "delete"), follow=True).text
    assert "cannot be undone" in admin_client.get(url(job, "delete")).text
    admin_client.post(url(job, "delete"))

    assert list(Job.objects.all()) == [unfinished]
    assert LogEntry.objects.get().object_repr == f"echo {job.pk.hex[:8]}"
