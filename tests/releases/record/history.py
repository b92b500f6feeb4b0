"""Weeks of finished jobs for the dashboard, the reports and search. Some are pruned or erased.

They run on the graphs letter, memo and helpdesk. No test runs those, so their figures stand still.
"""

from datetime import UTC, datetime, timedelta

from tests.releases import figures
from tests.releases.clock import move_database
from tests.support.waiting import wait_until

JUDGE = {"AGENTOPS_JUDGE_MODEL": "openai:gpt-4o", "AGENTOPS_JUDGE_PERCENT": "100"}
NO_TASKS = "from agentops_site.settings import *\nAGENTOPS_SCHEDULE = []\n"
RETENTION = {"AGENTOPS_KEEP_JOBS_DAYS": "15", "AGENTOPS_KEEP_CONTENTS_DAYS": "10"}
PRUNED = ("Auks", "Dodos", "Moas", "Quaggas", "Tarpans")
ERASED = "Secrets"


def live_through(site):
    """Run each day's jobs, and then move the whole database back. Returns their ids by topic.

    The scheduler has no task meanwhile, so it counts each job on the day where it ends up.
    """
    (site.stack.folder / "no_tasks.py").write_text(NO_TASKS)
    site.start_server(env={"PYTHONPATH": site.stack.folder, "DJANGO_SETTINGS_MODULE": "no_tasks"})
    jobs = {}

    def run(graph, topic, customer, *, rating=None, **state):
        labels = {"tags": [f"plan:{'paid' if customer == 'initech' else 'free'}"]}
        labels["metadata"] = {"customer": customer}
        body = {"graph": graph, "input": {"topic": topic, "confidence": 0.9, **state}, **labels}
        jobs[topic] = site.post("/jobs", body, role="veteran")["id"]
        site.wait(jobs[topic], "failed" if state.get("fail") else "completed", role="veteran")
        if rating is not None:
            site.post(f"/jobs/{jobs[topic]}/feedback", {"positive": rating}, role="veteran")

    def chat(user, text):
        thread_id = site.post("/threads", {}, role=user)["thread_id"]
        jobs[text] = site.say(user, thread_id, text, "helpdesk", metadata={"customer": "initech"})
        site.join(user, thread_id, jobs[text])

    def pass_days(days):
        move_database(site.stack.servers.postgres.url, -days)

    site.start_worker(env={"AGENTOPS_RELEASE": "v0"})
    run("memo", "Auks", "initech")
    run("letter", "Dodos", "initech")
    pass_days(25)
    run("memo", "Moas", "globex", rating=True)
    run("letter", "Quaggas", "globex")
    run("letter", "Tarpans", "initech", fail=True)
    # Its open review keeps it, in an hour whose other jobs are pruned.
    run("letter", "Tuataras", "initech", rating=False)
    pass_days(8)
    run("letter", ERASED, "globex")
    run("letter", "Ravens", "globex")
    assert site.worker.stop() == 0
    pass_days(9)

    site.start_worker(env={"AGENTOPS_RELEASE": "v1", **JUDGE})
    run("letter", "Larks", "initech", rating=True)
    run("letter", "Finches", "initech", rating=True)
    run("letter", "Owls", "globex")
    chat("ann", "Refund A-1042 please, the kettle leaks.")
    assert site.worker.stop() == 0
    pass_days(1)

    site.start_worker(env={"AGENTOPS_RELEASE": "v2", **JUDGE})
    run("letter", "Robins", "initech", rating=False)
    run("letter", "Crows", "initech", fail=True)
    run("letter", "Rooks", "globex", fail=True)
    chat("bob", "Where is my toaster?")
    assert (site.worker.stop(), site.server.stop()) == (0, 0)
    pass_days(2)
    return jobs


def prune_and_erase(site, jobs):
    site.send_form("/admin/reports/metadatakey/add/", key="customer")
    # A job that goes before the scheduler has counted it would be in no figure.
    wait_until_counted(site, jobs)
    site.stack.run("prune", env=RETENTION)
    site.send_form(f"/admin/jobs/job/{jobs[ERASED]}/delete/")
    gone = {topic for topic, job_id in jobs.items() if _is_gone(site, job_id)}
    assert gone == {*PRUNED, ERASED}, gone


def wait_until_counted(site, jobs):
    wait_until(lambda: not site.value("SELECT count(*) FROM evals_pendingjudgement"))
    seen = []

    def has_settled():
        seen.append(read_figures(site, jobs))
        return seen[-3:] == [seen[-1]] * 3

    # Longer than any of the scheduler's counting tasks waits between its runs.
    wait_until(has_settled, interval=4, timeout=120)


def add_uncounted_job(site):
    """It ends so shortly before the backup that the scheduler has not counted it yet."""
    body = {"graph": "memo", "input": {"topic": "Swifts", "confidence": 0.9}}
    site.wait(site.post("/jobs", body, role="veteran")["id"], "completed", role="veteran")


def requests(jobs):
    yield from (f"veteran /jobs/{jobs['Ravens']}{part}" for part in ("", "/summary", "/trace"))
    yield f"reviewer /jobs/{jobs['Crows']}/traceback"


def read_figures(site, jobs):
    def whole(request):
        found = figures.read(site, request)
        assert "status" not in found, (request, found)
        return found.get("is_whole", True) and found

    return {request: wait_until(lambda r=request: whole(r)) for request in _figure_requests()}


def _figure_requests():
    today = datetime.now(UTC).date()
    # The days of v1 and v2, of which no job is gone.
    days = f"created_after={today - timedelta(days=4)}&created_before={today - timedelta(days=1)}"
    for graph in ("letter", "memo", "helpdesk"):
        for period in ("7d", "30d", "90d"):
            yield f"console /admin/?graph={graph}&period={period}"
    for report in (
        "usage?by=graph",
        "usage?by=metadata.customer",
        "usage?by=tag&graph=letter",
        "usage?by=owner&graph=letter",
        "usage?by=app_user&graph=helpdesk",
        "usage?by=graph&metadata.customer=initech",
        "failures?graph=letter",
        "releases?graph=letter&baseline=v1&candidate=v2",
        *(f"calls?kind={kind}&order=cost" for kind in ("node", "tool", "model")),
    ):
        yield f"reviewer /reports/{report}&{days}"
    yield f"veteran /reports/usage?by=graph&{days}"
    for search in (
        *("q=kettles", "q=A-1042", "q=larks", "q=ravens", "q=dodos", "q=secrets"),
        *("tag=plan:paid", "metadata.customer=globex", "release=v2", "app_user=bob"),
        *("rating=up", "rating=down", "tool=refund", "failed_node=finish"),
    ):
        yield f"reviewer /jobs?{search}&created_before={today}"


def _is_gone(site, job_id):
    return site.read("reviewer", f"/jobs/{job_id}")["status"] == 404
