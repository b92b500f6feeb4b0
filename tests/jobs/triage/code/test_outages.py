"""Triage reads the database as it starts and in its steps, and must wait for it there."""

from django.db import connections

from jobs.runtime.inline import run_here
from jobs.services.permissions import Caller
from jobs.services.submission import submit_job
from jobs.triage.issues.services import store_issue
from tests.support.fixtures_code import CRASH


def test_triage_completes_though_each_of_its_queries_is_cut_off_once(
    run, shop_repository, member, monkeypatch
):
    store_issue(repository=shop_repository, issue={"number": 1, **CRASH})
    job = submit_job(caller=Caller(member), input={"repository": "shop", **CRASH}, deliver=False)
    cut = set()

    def cut_off_once(execute, sql, params, *rest):
        if any(f'FROM "{app}_' in sql for app in ("repositories", "issues")) and sql not in cut:
            cut.add(sql)
            sql, params = "SELECT pg_terminate_backend(pg_backend_pid())", None
        return execute(sql, params, *rest)

    monkeypatch.setattr("jobs.lib.db.RETRY_SECONDS", 0)
    # Each thread has a connection of its own.
    monkeypatch.setattr(
        type(connections["default"]),
        "execute_wrappers",
        property(lambda self: [cut_off_once], lambda self, value: None),
        raising=False,
    )
    job = run_here(job.pk)
    monkeypatch.undo()

    assert (job.status, job.error) == ("completed", None)
    assert [issue["number"] for issue in job.output["similar_issues"]] == [1]
    assert not job.spans.filter(status="error").exists()
    assert any("earlierissue" in sql for sql in cut)
