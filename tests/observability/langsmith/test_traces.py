import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import pytest
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext

from jobs import signals
from jobs.models import Job, Purpose, Span
from jobs.outbox.models import Message
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.submission import submit_job
from observability.langsmith import receivers, sending
from observability.langsmith.api import Api
from observability.langsmith.mirror import is_sampled
from observability.langsmith.projects import web_address
from tests.support.delivery import deliver_due

MODEL = "gpt-4o-2024-08-06"


def metadata(run):
    return run["extra"]["metadata"]


def errors(server, job):
    return {run["name"]: run["error"] for run in server.trace(job.pk) if run.get("error")}


def test_a_job_is_one_trace_whose_runs_all_name_it(server, traced, tree):
    job = traced("team", tags=["from a user"], metadata={"team": "search"})

    root, *others = runs = server.trace(job.pk)
    assert len(runs) == len(server.runs) == job.spans.count() + 1
    assert "team/research/use_tool/summarise/gpt-4o-mini-2024-07-18" in tree(job)
    assert {run["trace_id"] for run in runs} == {str(job.langsmith_run_id)}
    assert all(run["end_time"] for run in runs)
    assert root["tags"] == [f"job:{job.pk}", "graph:team"]
    assert all(run["tags"] == [*root["tags"], f"agent:{metadata(run)['agent']}"] for run in others)
    assert metadata(root)["checkpoint_id"] == job.checkpoint_id != ""
    assert (metadata(root)["team"], metadata(root)["job_tags"]) == ("search", ["from a user"])
    costs = [
        metadata(run)["usage_metadata"]["total_cost"] for run in runs if run["run_type"] == "llm"
    ]
    assert sum(costs) == pytest.approx(float(job.running_cost_usd))


def test_the_sdk_reads_a_whole_trace_back_by_job_id(server, traced):
    server.largest_page = 4
    job, _ = traced("team"), traced("echo")

    async def read_ids(client):
        runs = client.runs.query(
            project_ids=[server.project("agentops")["id"]],
            filter=f'and(eq(metadata_key, "job_id"), eq(metadata_value, "{job.pk}"))',
        )
        return {UUID(run.id) async for run in runs}

    with Api() as api, api.sdk() as client:
        ids = asyncio.run(read_ids(client))

    assert ids == {job.langsmith_run_id, *job.spans.values_list("pk", flat=True)}


def test_a_deprecated_call_fails_the_tests(server):
    with Api() as api, api.sdk() as client, pytest.raises(DeprecationWarning):
        list(client.list_runs(project_id=uuid4()))


def test_a_question_leaves_one_trace_with_no_error_and_nothing_pending(
    server, traced, tree, api, deliver
):
    job = traced("asks")
    assert (job.langsmith_run_id, job.langsmith_url, server.runs) == (job.pk, "", {})

    api.post(f"/jobs/{job.pk}/answer", {"answer": "2.3"})
    run_here(job.pk)
    deliver()

    steps = ["step", "ask", "waiting for an answer", "ask", "reply"]
    assert tree(job) == ["asks", *(f"asks/{step}" for step in steps)]
    assert errors(server, job) == {}
    assert all(run["end_time"] for run in server.runs.values())


def test_a_budget_stop_is_a_named_run_and_the_root_tells_the_error(server, traced, tree):
    job = traced("calls", max_cost_usd=0)

    assert "calls/agent/budget stop" in tree(job)
    assert errors(server, job)["calls"].startswith("budget_exceeded: ")


def test_a_graph_that_stopped_by_itself_at_its_budget_shows_a_budget_stop(
    server, run, deliver, tree
):
    job = run("echo")
    Job.objects.update(cost_budget_exceeded=True)
    deliver()

    assert tree(job) == ["echo", "echo/reply", "echo/budget stop"]


def test_a_job_cancelled_in_the_queue_is_a_root_alone(server, run, member, deliver, tree):
    job = submit_job(graph="echo", input={}, caller=Caller(member), deliver=False)
    cancel_job(job_id=job.pk, caller=SYSTEM)
    deliver()

    assert (tree(job), errors(server, job)) == (["echo"], {})


@pytest.mark.parametrize("purpose", [Purpose.EXAMPLE, Purpose.EVAL])
def test_only_production_jobs_go_by_themselves(server, traced, purpose):
    job = traced("echo", {"fail": "Broken"}, purpose=purpose)

    assert (server.requests, job.langsmith_run_id) == ([], None)


def test_with_tracing_off_nothing_is_sent_not_even_what_was_waiting(server, settings, run, deliver):
    run("echo")
    settings.LANGSMITH_TRACING = False
    receivers.connect()
    job = run("insists", {"prompt": "Hi"})
    deliver()

    assert (job.status, job.langsmith_run_id, server.requests) == ("completed", None, [])
    assert Message.objects.get().status == "pending"


def test_with_tracing_off_no_receiver_runs_in_the_last_transaction():
    assert receivers.job_finished not in signals.job_finished._live_receivers(Job)[0]


def test_ids_that_are_not_set_are_looked_up(server, traced, run):
    first = traced("echo")
    second = run("echo")

    project = f"{server.url}/o/{server.workspace_id}/projects/p/{server.project('agentops')['id']}"
    assert first.langsmith_url == f"{project}/r/{first.pk}"
    assert second.langsmith_url == f"{project}/r/{second.pk}"


def test_the_workspace_id_wins_over_the_organisation_id(server, settings, run):
    settings.LANGSMITH_ORG_ID, settings.LANGSMITH_PROJECT_ID = org, project = uuid4(), uuid4()
    by_org = run("echo")
    settings.LANGSMITH_WORKSPACE_ID = workspace = uuid4()
    by_workspace = run("echo")

    assert by_org.langsmith_url == f"{server.url}/o/{org}/projects/p/{project}/r/{by_org.pk}"
    assert by_workspace.langsmith_url.startswith(f"{server.url}/o/{workspace}/")
    assert server.requests == []


def test_configured_ids_address_the_requests(server, settings, traced):
    project = server.add_project("theirs")
    settings.LANGSMITH_WORKSPACE_ID = UUID(server.workspace_id)
    settings.LANGSMITH_PROJECT_ID = UUID(project["id"])
    traced("echo")

    assert {run["session_id"] for run in server.runs.values()} == {project["id"]}
    assert [request.headers["X-Tenant-Id"] for request in server.requests] == [server.workspace_id]


@pytest.mark.parametrize(
    ("endpoint", "address"),
    [
        ("https://api.smith.langchain.com", "https://smith.langchain.com"),
        ("https://api.smith.langchain.com/api/v1", "https://smith.langchain.com"),
        ("https://eu.api.smith.langchain.com", "https://eu.smith.langchain.com"),
        ("https://eu.example.com/langsmith/api/v1", "https://eu.example.com/langsmith"),
        ("http://user:word@smith.internal:8080/api", "http://smith.internal:8080"),
    ],
)
def test_links_follow_the_endpoint(endpoint, address):
    assert web_address(endpoint) == address


def test_sampling_keeps_about_its_share_and_always_the_same_jobs(settings):
    ids = [UUID(int=number) for number in range(4000)]
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0.1
    few = set(filter(is_sampled, ids))
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0.5

    assert 340 < len(few) < 460
    assert few < set(filter(is_sampled, ids))


def test_a_job_that_fails_or_enters_review_is_mirrored_though_not_sampled(
    server, settings, traced, tree, monkeypatch
):
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0
    monkeypatch.setenv("LANGSMITH_TRACING_SAMPLING_RATE", "0")
    dropped = traced("echo")
    failed = traced("echo", {"fail": "Broken"})
    doubted = traced("echo", {"confidence": 0.1})

    assert (tree(dropped), dropped.langsmith_run_id, dropped.langsmith_url) == ([], None, "")
    assert tree(failed) == ["echo", "echo/reply"]
    assert tree(doubted) == ["echo", "echo/reply", "echo/sent to review"]
    assert doubted.langsmith_url.endswith(str(doubted.langsmith_run_id))


@pytest.mark.parametrize(
    "trouble",
    [
        lambda server: server.down(),
        lambda server: server.fail(429, times=None, retry_after=7),
        lambda server: server.fail(500, times=None),
        lambda server: server.fail(401, times=None),
    ],
    ids=["down", "rate-limited", "broken", "wrong key"],
)
def test_what_langsmith_missed_arrives_once_it_is_back(server, traced, deliver, tree, trouble):
    traced("echo")
    trouble(server)
    job = traced("echo")
    assert (job.status, tree(job)) == ("completed", [])

    server.recover()
    deliver()

    assert tree(job) == ["echo", "echo/reply"]
    assert set(Message.objects.values_list("status", flat=True)) == {"delivered"}


def test_jobs_and_requests_go_on_while_langsmith_holds_a_delivery(
    server, traced, run, api, deliver
):
    traced("echo")
    job, asked = run("echo"), len(server.requests)
    server.hold()
    with ThreadPoolExecutor() as pool:
        delivery = pool.submit(lambda: (deliver_due(), connection.close()))
        server.wait_for_requests(asked + 1)
        answer = api.post(f"/jobs/{job.pk}/feedback", {"positive": True})
        other = run("echo")
        is_still_held = not delivery.done()
        server.release()
    deliver()

    assert (answer.status_code, other.status, is_still_held) == (204, "completed", True)
    assert (len(server.runs), len(server.feedback)) == (6, 1)


def test_a_retry_waits_as_long_as_langsmith_asks(server, traced):
    traced("echo")
    server.fail(429, retry_after=600)
    message = Message.objects.get(job_id=traced("echo").pk)

    assert message.next_attempt_at - message.queued_at > timedelta(seconds=600)


def test_a_lost_answer_doubles_nothing_and_loses_no_neighbour(server, traced, run, deliver, tree):
    traced("echo")
    server.lose_answers.append(502)
    first = traced("echo")
    second = run("echo")
    deliver()

    assert tree(first) == tree(second) == ["echo", "echo/reply"]
    assert [request.status for request in server.requests[-4:]] == [502, 409, 409, 202]


def test_many_traces_share_a_request_and_a_long_one_is_split(
    server, traced, run, deliver, monkeypatch
):
    monkeypatch.setattr(sending, "REQUEST_RUNS", 8)
    traced("echo")
    before = len(server.requests)
    for _ in range(4):
        run("echo")
    deliver()
    assert len(server.requests) == before + 1

    assert len(server.trace(traced("steps", {"steps": 20}).pk)) == 21
    assert len(server.requests) == before + 4


def test_content_too_large_for_a_request_is_left_out_and_says_so(server, traced, monkeypatch):
    monkeypatch.setattr(sending, "REQUEST_BYTES", 5_000)
    root = server.trace(traced("echo", {"text": "word " * 2_000}).pk)[0]

    assert root["inputs"]["omitted"].startswith("Too large to send")


def test_a_step_from_a_worker_with_a_slow_clock_is_still_taken(server, run, deliver, tree):
    job = run("calls")
    job.spans.update(started_at=F("started_at") - timedelta(minutes=1))
    deliver()

    assert tree(job) == ["calls", "calls/agent", f"calls/agent/{MODEL}"]


@pytest.mark.parametrize("ended_days_ago", [0, 20])
def test_an_old_trace_is_moved_into_the_last_day_and_keeps_its_durations(
    server, run, deliver, ended_days_ago
):
    job = run("steps")
    long_ago, ago = timedelta(days=21), timedelta(days=ended_days_ago)
    Job.objects.update(started_at=F("started_at") - long_ago, finished_at=F("finished_at") - ago)
    Span.objects.update(
        started_at=F("started_at") - long_ago, ended_at=F("ended_at") - long_ago, input=None
    )
    deliver()

    read = datetime.fromisoformat
    sent = {
        run["id"]: read(run["end_time"]) - read(run["start_time"]) for run in server.trace(job.pk)
    }
    assert len(sent) == 4
    assert all(sent[str(span.pk)] == span.ended_at - span.started_at for span in job.spans.all())


def test_a_job_erased_before_delivery_is_not_sent(server, run, deliver):
    run("echo", {"confidence": 0.1}).delete()
    deliver()

    assert server.runs == {}
    assert set(Message.objects.values_list("status", flat=True)) == {"delivered"}


def test_mirroring_adds_three_statements_to_a_job(server, traced, member):
    traced("echo")
    job = submit_job(graph="echo", input={}, caller=Caller(member), deliver=False)

    with CaptureQueriesContext(connection) as queries:
        receivers.job_finished(job)

    assert len([q for q in queries if q["sql"] not in ("BEGIN", "COMMIT")]) == 3


@pytest.mark.parametrize("graph", ["functions", "async_functions"])
def test_traceable_functions_take_their_place_in_the_tree(server, traced, tree, graph):
    job = traced(graph, {"prompt": "Hi"})

    below = ["", "/draft", "/draft/innermost", "/draft/shout", "/draft/shout/innermost"]
    below += [f"/draft/{MODEL}", f"/{MODEL}"]
    assert tree(job) == [graph, *(f"{graph}/write{path}" for path in below)]
    assert len(server.runs) == len(tree(job))
    assert set(job.spans.values_list("agent", flat=True)) == {"write"}
    function = server.trace(job.pk)[3]
    assert (function["inputs"], function["outputs"]) == ({"word": "Hi"}, {"output": "HI"})


def test_a_traceable_function_that_asks_has_not_failed_but_one_that_raises_has(server, traced):
    asked, failed = traced("confirms"), traced("confirms", {"fail": "No"})

    assert asked.spans.get(name="confirm").status == "interrupted"
    assert errors(server, failed)["confirm"] == "ValueError('No')"


def test_health_tells_off_on_and_failing_apart(server, settings, traced, deliver, client):
    def health():
        body = client.get("/health").json()
        return body["status"], body["tracing"], body["tracing_project"], body["tracing_status"]

    assert health() == ("ok", "enabled", "agentops", "ok")
    server.fail(500, times=None)
    traced("echo")
    assert health() == ("degraded", "enabled", "agentops", "failing")
    server.recover()
    deliver()
    assert health() == ("ok", "enabled", "agentops", "ok")
    settings.LANGSMITH_TRACING = False
    assert health() == ("ok", "disabled", None, "off")
