"""Record a release: python -m tests.releases.record [CHECKOUT]

Runs the checkout as real processes, with this Python, and writes tests/releases/<commit>/.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from agentops_site.embedded.postgres import find_program
from tests.releases import surface
from tests.releases.installation import ADMIN, HERE, PASSWORD, empty_installation, upgraded
from tests.releases.record import conversations, history
from tests.releases.record.jobs import SUBMISSION, fire_alert, review_jobs, run_experiment, run_jobs
from tests.support.stack import ROOT
from tests.support.waiting import wait_until

# The users with a token. The member has few jobs, since the member's lists are recorded whole.
ROLES = {
    "member": "member",
    "talker": "member",
    "veteran": "member",
    "reviewer": "reviewer",
    "auditor": "reviewer",
}
UNREPORTED_HITS = """
    SELECT count(*) FROM alerts_hit JOIN alerts_rule ON alerts_rule.id = rule_id
    WHERE alert_id IS NULL AND name = 'dear reports'
"""


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.releases.record", description=__doc__)
    parser.add_argument("checkout", nargs="?", type=Path, default=ROOT)
    checkout = parser.parse_args().checkout.resolve()
    if not (checkout / "manage.py").is_file():
        parser.error(f"{checkout} is not a checkout of AgentOps.")
    if git(checkout, "status", "--porcelain", "--", ".", ":!tests"):
        parser.error(f"{checkout} has changes outside tests/, so it is not the commit it names.")
    target = HERE / git(checkout, "rev-parse", "HEAD")[:7]
    if target.exists():
        parser.error(f"{target} exists. Remove it to record that release again.")

    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / target.name
        draft.mkdir()
        with empty_installation(checkout) as site:
            record_data(site, draft, checkout)
        write_json(draft / "migrations.json", surface.run_script("migration_digests.py", checkout))
        # From a restored copy, as the test reads it. That also shows that the backup restores.
        with upgraded(draft, checkout) as site:
            write_json(draft / "surface.json", surface.read(site, checkout))
        refuse_local_paths(draft, checkout)
        shutil.copytree(draft, target, copy_function=shutil.copyfile)
    print(f"Wrote {target}.")


def record_data(site, folder, checkout):
    stack = site.stack
    site.adjective = "An old"
    set_up(site)
    past = history.live_through(site)
    site.start_worker(env={"AGENTOPS_RELEASE": "v3"})
    site.start_server(env=history.JUDGE)
    add_webhook(site)
    history.prune_and_erase(site, past)
    threads = conversations.hold(site)
    jobs = run_jobs(site)
    reviews = review_jobs(site, jobs)
    experiment = run_experiment(site)
    history.wait_until_counted(site, past)
    fire_alert(site, jobs)

    # From here on, whatever is begun stays unfinished.
    site.receiver.fail(503, times=None)
    jobs["undelivered"] = site.submit(topic="Geese")
    site.wait(jobs["undelivered"], "completed")
    wait_until(lambda: site.value(UNREPORTED_HITS))
    history.add_uncounted_job(site)
    assert site.worker.stop() == 0
    # The API allows a year at most, and the recording has to outlast that.
    stack.sql(
        "UPDATE jobs_question SET deadline = '2999-01-01' "
        "WHERE closed_at IS NULL AND deadline IS NOT NULL"
    )
    for path in local_paths(checkout):
        stack.sql(
            "UPDATE jobs_job SET error_traceback = replace(error_traceback, %s, '') "
            "WHERE error_traceback <> ''",
            [f"{path}/"],
        )
    site.send_form("/admin/repositories/repository/add/", name="queued", source=str(site.code))
    queued = site.post("/jobs", {"graph": "report", "input": {"topic": "Herons"}})
    replies = read_replies(site, jobs, reviews, queued["created_at"])
    requests = [*conversations.requests(threads), *history.requests(past)]
    replies |= {request: site.read(*request.split(maxsplit=2)) for request in requests}
    write_json(folder / "replies.json", replies)
    write_json(folder / "figures.json", history.read_figures(site, past))
    jobs["queued"] = queued["id"]
    pages = console_pages(site, jobs, reviews, experiment) | conversations.pages(threads)
    assert site.server.stop() == 0
    assert site.value(UNREPORTED_HITS), "The alert's next message left too early. Try again."

    # A worker's name holds that of its host.
    stack.sql("UPDATE jobs_job SET worker = 'recorder.1' WHERE worker <> ''")
    stack.sql("UPDATE repositories_repository SET source = 'code'")
    stack.run("backup", folder / "backup.dump")
    write_json(folder / "queues.json", site.dump_queues())
    index = "SELECT index_format, index_version::text FROM repositories_repository WHERE name = %s"
    facts = {
        "recorded_at": datetime.now(UTC).isoformat(),
        "threads": threads,
        "history": past,
        "tokens": site.tokens,
        "jobs": jobs,
        "reviews": reviews,
        "steps": {name: site.steps(job_id) for name, job_id in jobs.items()},
        "pages": pages,
        "index": stack.sql(index, ["shop"])[0],
        "submission": SUBMISSION,
        "webhook_secret": site.value("SELECT secret FROM outbox_webhook"),
        "undelivered": next(
            {"id": each.headers["webhook-id"], "body": each.json}
            for each in site.receiver.requests
            if each.json["data"].get("id") == jobs["undelivered"]
        ),
        "daily_tasks": [name for [name] in stack.sql("SELECT task FROM scheduler_dailyrun")],
    }
    write_json(folder / "facts.json", facts)


def set_up(site):
    stack = site.stack
    stack.run("migrate", "--skip-checks")
    stack.run(
        *("createsuperuser", "--noinput", "--username", ADMIN, "--email", ""),
        env={"DJANGO_SUPERUSER_PASSWORD": PASSWORD},
    )
    site.tokens = {name: stack.create_token(f"a-{name}", role) for name, role in ROLES.items()}
    site.tokens |= {name: f"app:{name}" for name in ("ann", "bob")}
    stack.run("add_repository", "shop", site.code)


def add_webhook(site):
    site.send_form(
        "/admin/outbox/webhook/add/",
        name="receiver",
        url=site.receiver.url,
        secret="whsec_" + "A" * 32,
        events=["job.finished", "job.waiting"],
        is_active="on",
    )


def read_replies(site, jobs, reviews, until):
    """By role and path. The lists end before the queued job, which will have run when read."""
    newest = f"/jobs?created_before={until}"
    own = [newest, f"{newest}&status=waiting", "/jobs?tag=weekly", "/metrics/quality"]
    for job_id in jobs.values():
        parts = ("", "/summary", "/trace", "/checkpoints", "/events")
        own += [f"/jobs/{job_id}{part}" for part in parts]
    reviewed = ["/jobs?purpose=eval", "/reviews", "/reviews?verdict=corrected", "/reviews/rubric"]
    reviewed += [f"/reviews/{item}" for item in reviews.values()]
    return {
        f"{role} {path}": site.read(role, path)
        for role, paths in (("member", own), ("reviewer", reviewed))
        for path in paths
    }


def console_pages(site, jobs, reviews, experiment):
    """Each page, with a text that it shows only if the stored data reached it."""
    rule = site.value("SELECT id FROM alerts_rule WHERE name = 'dear reports'")
    pages = {
        "/admin/jobs/job/": "Otters",
        f"/admin/review/reviewitem/{reviews['open']}/change/": "Stoats",
        f"/admin/review/reviewitem/{reviews['corrected']}/change/": "Baskets are rarely empty.",
        "/admin/review/feedback/": "Well put.",
        "/admin/repositories/repository/": "shop",
        "/admin/evals/dataset/": "birds",
        "/admin/evals/example/": "Wrens",
        f"/admin/evals/experiment/{experiment}/change/": "Wrens",
        f"/admin/alerts/rule/{rule}/change/": "dear reports",
        "/admin/alerts/alert/": "dear reports",
        "/admin/outbox/message/": jobs["undelivered"],
    }
    for job_id in jobs.values():
        state = site.read("member", f"/jobs/{job_id}")["body"]["input"]
        pages[f"/admin/jobs/job/{job_id}/change/"] = state.get("topic") or state["title"]
    return pages


def refuse_local_paths(folder, checkout):
    command = [find_program("pg_restore"), "--file=-", folder / "backup.dump"]
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    blobs = re.findall(r"\\x((?:[0-9a-f]{2})+)", text)
    text += "".join(bytes.fromhex(blob).decode("latin-1") for blob in blobs)
    text += "".join(path.read_text() for path in folder.glob("*.json"))
    for path in local_paths(checkout):
        assert f"{path}/" not in text, f"The recording holds the path {path}."


def local_paths(checkout):
    """The longest first, as one may be inside another."""
    paths = {checkout, HERE, Path.home(), Path(sys.prefix), Path(sys.base_prefix, "lib")}
    paths.add(Path(tempfile.gettempdir()))
    return sorted(paths - {Path("/")}, key=lambda path: -len(path.parts))


def git(checkout, *arguments):
    command = ["git", "--no-optional-locks", "-C", checkout, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout.strip()


def write_json(path, content):
    path.write_text(json.dumps(content, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
