from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.code.tasks import request_indexing
from tests.support.fixtures_code import CRASH
from tests.support.waiting import wait_until


def test_a_worker_indexes_then_asks_and_resumes_over_http(stack, shop_folder):
    stack.serve("--slots", "2")
    request_indexing(repository=Repository.objects.create(name="shop", source=shop_folder))
    wait_until(Repository.objects.filter(status=IndexStatus.READY).exists, timeout=60)

    issue = {"repository": "shop", "title": "It is broken", "body": None}
    job_id = stack.api.post("/jobs", json={"input": issue}).json()["id"]
    assert "too thin" in stack.wait_for_job(job_id, "waiting")["question"]["value"]
    stack.api.post(f"/jobs/{job_id}/answer", json={"answer": CRASH["body"]})

    report = stack.wait_for_job(job_id, "completed")["output"]
    assert report["relevant_files"][0]["symbol"] == "Cart.average_price"
