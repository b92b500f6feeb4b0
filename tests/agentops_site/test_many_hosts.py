"""The parts apart, on external servers, each with a data folder of its own."""

import subprocess

import psycopg
from django.contrib.auth.models import User

from jobs.services.permissions import Caller
from jobs.services.submission import submit_job
from tests.support.fixtures_code import CRASH
from tests.support.graphs import MANIFEST
from tests.support.waiting import wait_until


def test_a_backup_moves_to_external_servers_where_two_workers_share_the_load(
    stack, run, external_servers, shop_folder, tmp_path
):
    tester = User.objects.get(username="tester")
    finished, waiting = run("echo", {"text": "a"}, owner=tester), run("asks", owner=tester)
    queued = submit_job(caller=Caller(tester), graph="echo", input={})
    stack.run("backup", tmp_path / "backup")
    stack.env |= external_servers.env | {
        "AGENTOPS_GRAPHS": MANIFEST,
        "AGENTOPS_SECRET_KEY": "k" * 50,
    }

    stack.run("restore", tmp_path / "backup")

    def host(name):
        return {"AGENTOPS_HOME": tmp_path / name}

    workers = [stack.worker("--slots", "2", env=host(name)) for name in ("one", "two")]
    stack.serve("--no-worker", env=host("api"))
    assert stack.api.get(f"/jobs/{finished.pk}").json()["output"] == finished.output
    assert stack.api.post(f"/jobs/{waiting.pk}/answer", json={"answer": 7}).status_code == 204
    assert stack.wait_for_job(waiting.pk)["output"]["done"] == [0, 7]
    assert stack.wait_for_job(queued.pk)["status"] == "completed"

    git = ["git", "-C", shop_folder, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "."], ["commit", "--message", "Open the shop"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    stack.run("add_repository", "shop", shop_folder.as_uri(), env=host("laptop"))
    shop_folder.rename(tmp_path / "gone")
    for worker in workers:
        worker.wait_for_output("Worker started")
    wait_until(lambda: stack.api.get("/health").json()["workers"] == 2)
    bodies = [
        {"graph": "steps", "input": {"seconds": 0.2}},
        {"input": {"repository": "shop", **CRASH}},
    ]
    ids = [stack.api.post("/jobs", json=body).json()["id"] for body in bodies * 12]

    assert {stack.wait_for_job(job_id)["status"] for job_id in ids} == {"completed"}
    with psycopg.connect(external_servers.env["DATABASE_URL"]) as database:
        query = "SELECT count(*) FROM jobs_job WHERE id = ANY(%s::uuid[]) GROUP BY worker"
        shares = [count for (count,) in database.execute(query, [ids])]
    assert len(shares) == 2
    assert min(shares) >= 4
