import json
import logging

from jobs.services import submit_job
from observability.logs import JsonFormatter, PlainFormatter
from tests.support.graphs import MANIFEST


def test_a_workers_json_lines_name_the_job_and_its_checkpoint(stack, graphs):
    worker = stack.worker(env={"AGENTOPS_LOG_FORMAT": "json", "AGENTOPS_GRAPHS": MANIFEST})
    job = submit_job(graph="echo", input={"fail": 'two\n"lines"'}, owner=None)
    line = json.loads(worker.wait_for_output(r'\{.*"job_id".*\}\n')[0])
    assert line["job_id"] == str(job.pk) and len(line["checkpoint_id"]) == 36
    assert line["level"] == "WARNING" and 'two\n"lines"' in line["exception"]


def test_plain_lines_name_the_job_too(run, caplog):
    caplog.handler.setFormatter(PlainFormatter())
    job = run("echo", {"fail": "No"})
    assert f"[job_id={job.pk} checkpoint_id=" in caplog.text


def test_extra_fields_are_kept_whatever_they_hold():
    record = logging.makeLogRecord({"msg": "a %s", "args": ("b",), "odd": {1: {float("nan")}}})
    line = json.loads(JsonFormatter().format(record))
    assert set(line) == {"time", "level", "logger", "message", "odd"}
    assert line["message"] == "a b"
