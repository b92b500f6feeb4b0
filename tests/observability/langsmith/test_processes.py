"""Real workers, schedulers and bridges, configured through the environment."""

import json
from datetime import timedelta

import httpx
from django.utils import timezone

from jobs.outbox.models import Lane
from tests.support.stack import free_port
from tests.support.waiting import wait_until


def test_a_job_is_one_trace_across_a_crash_an_outage_and_a_restart(
    stack, server, manifest, tmp_path
):
    secret, gate, log = "the-webhook-secret", tmp_path / "gate", tmp_path / "log"
    stack.env |= server.env | {
        "AGENTOPS_GRAPHS": str(manifest),
        "AGENTOPS_LEASE_SECONDS": "4",
        "AGENTOPS_LOG_LEVEL": "INFO",
        "LANGSMITH_WEBHOOK_SECRET": secret,
    }
    server.fail(503, times=None)
    doomed = stack.worker()
    first = stack.serve("--no-worker")
    input = {"gates": {"1": str(gate)}, "log": str(log)}
    job_id = stack.api.post("/jobs", json={"graph": "steps", "input": input}).json()["id"]
    wait_until(lambda: log.exists() and "1" in log.read_text(), timeout=90)
    doomed.kill()
    gate.touch()
    stack.worker()
    assert stack.wait_for_job(job_id, timeout=90)["status"] == "completed"
    wait_until(lambda: stack.api.get("/health").json()["tracing_status"] == "failing")
    assert stack.api.post(f"/internal/langsmith-alert?secret={secret}", json={}).is_success
    first.wait_for_output("langsmith-alert")
    first.stop()
    assert secret not in first.output

    server.recover()
    Lane.objects.update(free_at=timezone.now())
    stack.scheduler()
    runs = wait_until(lambda: server.trace(job_id), timeout=90)

    assert len(runs) == len(server.runs) >= 4
    assert {run["trace_id"] for run in runs} == {job_id}
    assert all(run["end_time"] and not run.get("error") for run in runs)


def test_no_other_switch_opens_langchains_own_tracer(stack, server, manifest, openai_server):
    switches = ["LANGCHAIN_TRACING", "LANGCHAIN_TRACING_V2", "LANGSMITH_TRACING_V2"]
    graphs_own = {"env": {"LANGSMITH_TRACING": "true"}}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | graphs_own))
    env = server.env | openai_server.env | dict.fromkeys(switches, "true")
    del env["LANGSMITH_TRACING"]
    script = """
import os
from langchain_core.tracers.langchain import wait_for_all_tracers
from jobs.graphs.chat_models import chat_model
from jobs.runtime.inline import run_here
from jobs.services.permissions import SYSTEM
from jobs.services.submission import submit_job
chat_model("openai:gpt-4o").invoke("Outside a job")
job = submit_job(graph="insists", input={"prompt": "Hi"}, caller=SYSTEM, deliver=False)
print(run_here(job.pk).status)
chat_model("openai:gpt-4o").invoke("After a job")
wait_for_all_tracers()
print("Children inherit", os.environ["LANGSMITH_TRACING"])
"""
    result = stack.run("shell", "-c", script, env=env | {"AGENTOPS_GRAPHS": manifest})

    assert "completed" in result.stdout
    assert "Children inherit false" in result.stdout
    assert server.requests == []


def test_the_bridge_serves_gauges_and_exports_runs_through_an_outage(stack, server, collector):
    shop, port = server.add_project("shop", run_count=3), free_port()
    run = server.add_run(shop, start=timezone.now() - timedelta(minutes=30))
    server.fail(500, times=2)
    bridge = stack.start(
        "langsmith_bridge",
        env=server.env
        | {
            "LANGSMITH_TRACING": "false",
            "AGENTOPS_BRIDGE_PROJECTS_PORT": str(port),
            "AGENTOPS_BRIDGE_PROJECTS_EVERY_SECONDS": "2",
            "AGENTOPS_BRIDGE_RUNS": "true",
            "AGENTOPS_BRIDGE_RUNS_EVERY_SECONDS": "1",
            "AGENTOPS_BRIDGE_RUNS_FILTER": "shop",
            "OTEL_EXPORTER_OTLP_LOGS_ENDPOINT": f"{collector.url}/v1/logs",
        },
    )
    bridge.wait_for_output("Bridge started")

    gauge = f'langsmith_runs{{session="{shop["id"]}"}} 3.0'
    wait_until(lambda: gauge in httpx.get(f"http://127.0.0.1:{port}/metrics").text)
    wait_until(lambda: collector.records)
    bridge.stop()

    assert (bridge.returncode, [record["id"] for record in collector.records]) == (0, [run["id"]])
