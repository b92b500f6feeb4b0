import json
import logging

from jobs.models import Job
from jobs.runtime.isolation import CRASHES_BEFORE_ISOLATION
from jobs.services.permissions import SYSTEM
from jobs.services.submission import submit_job
from observability.logs import JsonFormatter, PlainFormatter


def test_a_workers_json_lines_name_the_job_and_its_checkpoint(stack, hold):
    worker = stack.worker(env={"AGENTOPS_LOG_FORMAT": "json"})
    job = submit_job(graph="echo", input={"fail": 'two\n"lines"'}, caller=SYSTEM)
    line = json.loads(worker.wait_for_output(r'\{.*"job_id".*\}\n')[0])
    assert line["job_id"] == str(job.pk) and len(line["checkpoint_id"]) == 36
    assert line["level"] == "WARNING" and 'two\n"lines"' in line["exception"]


def test_what_a_graph_prints_or_warns_of_is_masked_also_when_it_runs_alone(stack, hold):
    jobs = [
        hold("blabs", {"text": "hunter2"}, config={"configurable": {"api_key": "correct horse"}})
        for _ in range(2)
    ]
    Job.objects.filter(pk=jobs[0].pk).update(crashes=CRASHES_BEFORE_ISOLATION)

    worker = stack.worker()

    assert [job.finish().status for job in jobs] == ["completed"] * 2
    assert worker.output.count("Signing in with [secret] and token: [secret]") == 2
    assert worker.output.count("UserWarning: [secret] expires soon") == 2


def test_plain_lines_name_the_job_too(run, caplog):
    caplog.handler.setFormatter(PlainFormatter())
    job = run("echo", {"fail": "No"})
    assert f"[job_id={job.pk} checkpoint_id=" in caplog.text


def test_extra_fields_are_kept_whatever_they_hold():
    record = logging.makeLogRecord({"msg": "a %s", "args": ("b",), "odd": {1: {float("nan")}}})
    line = json.loads(JsonFormatter().format(record))
    assert set(line) == {"time", "level", "logger", "message", "odd"}
    assert line["message"] == "a b"
