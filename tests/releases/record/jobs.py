"""Single jobs in every state, with their reviews, an experiment and an alert."""

import json

from tests.releases.installation import ISSUE

SUBMISSION = {
    "headers": {"Idempotency-Key": "otters-1"},
    "body": {
        "graph": "report",
        "input": {"topic": "Otters", "confidence": 0.9},
        "max_cost_usd": 0.05,
        "tags": ["weekly"],
        "metadata": {"team": "Zürich"},
    },
}


def run_jobs(site):
    jobs = {"completed": site.post("/jobs", **SUBMISSION)["id"]}
    site.wait(jobs["completed"], "completed")

    # The model's answer is held back, so that the pause arrives during the first step.
    asked = len(site.model.requests)
    site.model.hold()
    jobs["paused"] = site.submit(topic="Badgers")
    site.model.wait_for_requests(asked + 1)
    site.post(f"/jobs/{jobs['paused']}/pause")
    site.model.release()
    site.wait(jobs["paused"], "paused")

    vague = {"repository": "shop", "title": "It does not work", "body": "Please help."}
    for name, graph, state, status in [
        ("failed", "report", {"topic": "Moles", "fail": True}, "failed"),
        ("waiting", "report", {"topic": "Voles", "ask": True}, "waiting"),
        ("doubtful", "report", {"topic": "Stoats", "confidence": 0.2}, "completed"),
        ("triage", "triage", ISSUE, "completed"),
        ("triage_waiting", "triage", vague, "waiting"),
    ]:
        jobs[name] = site.post("/jobs", {"graph": graph, "input": state})["id"]
        site.wait(jobs[name], status)
    return jobs


def review_jobs(site, jobs):
    site.post(f"/jobs/{jobs['completed']}/feedback", {"positive": True, "comment": "Well put."})
    site.post(f"/jobs/{jobs['triage']}/feedback", {"positive": False, "comment": "Too alarming."})
    items = site.read("reviewer", "/reviews")["body"]["results"]
    by_job = {item["job"]["id"]: item["id"] for item in items}
    reviews = {"open": by_job[jobs["doubtful"]], "corrected": by_job[jobs["triage"]]}
    decision = {
        "verdict": "corrected",
        "output": {"severity": "LOW"},
        "scores": {"accuracy": 3},
        "note": "Baskets are rarely empty.",
    }
    site.post(f"/reviews/{reviews['corrected']}/decide", decision, role="reviewer")
    return reviews


def run_experiment(site):
    cases = site.stack.folder / "cases.jsonl"
    case = {"id": "wrens", "input": {"topic": "Wrens"}, "expected": {"reader": "everyone"}}
    cases.write_text(json.dumps(case))
    site.stack.run("import_dataset", "birds", cases, "--graph", "report")
    site.stack.run("run_evals", "--dataset", "birds", "--record")
    return site.value("SELECT id::text FROM evals_experiment")


def fire_alert(site, jobs):
    site.send_form(
        "/admin/alerts/rule/add/",
        name="dear reports",
        is_active="on",
        kind="costly_job",
        threshold="0.001",
        graph="report",
        window_minutes=60,
        min_sample=1,
        severity="warning",
        webhooks=site.value("SELECT id FROM outbox_webhook"),
    )
    jobs["costly"] = site.submit(topic="Swans")
    site.wait_for_webhook(lambda body: body["type"] == "alert.fired", timeout=60)
