"""Threads, assistants, a cron, the store, spending caps and review rules."""

import json
from uuid import uuid4

from tests.support.waiting import wait_until

LONG_TURNS = 8
YEAR_SECONDS = 365 * 24 * 3600


def hold(site):
    """Returns the ids that the tests need."""
    add_review_rules(site)
    return {
        "long": long_thread(site),
        **approvals(site),
        "delayed": delayed_run(site),
        **assistant_and_cron(site),
        "of_app_user": app_user_rows(site),
        "capped": spend_under_caps(site),
        "half_reviewed": half_reviewed_job(site),
    }


def new_thread(site, role="talker", **fields):
    return site.post("/threads", fields, role=role)["thread_id"]


def turn(site, thread_id, text, *arguments, role="talker", **options):
    run_id = site.say(role, thread_id, text, *arguments, **options)
    site.join(role, thread_id, run_id)
    return run_id


def add_review_rules(site):
    add = "/admin/review/reviewrule/add/"
    site.send_form(add, name="Refunds", is_active="on", tool="refund", percent=100, reviews=1)
    site.send_form(add, name="Audits", is_active="on", tag="audit", percent=100, reviews=2)


def long_thread(site):
    thread_id = new_thread(site, metadata={"subject": "Gdańsk"})
    for number in range(1, LONG_TURNS + 1):
        # Long enough to be stored in pieces.
        run_id = turn(site, thread_id, f"Chapter {number}. " + "The tide came in. " * 30)
    assert site.value("SELECT count(*) FROM jobs_piece") >= LONG_TURNS
    return {"thread": thread_id, "run": run_id}


def approvals(site):
    """A run of the protocol ends at its question, and a job of our own API waits at it."""
    thread_id = new_thread(site)
    run = {"thread": thread_id, "run": turn(site, thread_id, "Refund B-7 please.")}
    thread_id, said = str(uuid4()), {"messages": [["user", "Refund C-9 please."]]}
    body = {"graph": "support", "thread_id": thread_id, "input": said}
    job_id = site.post("/jobs", body, role="talker")["id"]
    site.wait(job_id, "waiting", role="talker")
    return {"interrupted": run, "waiting": {"thread": thread_id, "run": job_id}}


def delayed_run(site):
    thread_id = new_thread(site)
    turn(site, thread_id, "Remind me next year.")
    run_id = site.say("talker", thread_id, "A year has passed.", after_seconds=YEAR_SECONDS)
    return {"thread": thread_id, "run": run_id}


def assistant_and_cron(site):
    body = {"graph_id": "support", "name": "Concierge", "context": {"tone": "curt"}}
    assistant_id = site.post("/assistants", body, role="talker")["assistant_id"]
    for tone in ("warm", "gushing"):
        change = {"context": {"tone": tone}}
        site.clients["talker"].patch(f"/assistants/{assistant_id}", json=change).raise_for_status()
    site.post(f"/assistants/{assistant_id}/latest", {"version": 2}, role="talker")

    thread_id = new_thread(site)
    body = {
        "assistant_id": assistant_id,
        "schedule": "0 4 29 2 *",
        "timezone": "Europe/Zurich",
        "input": {"messages": [["user", "It is leap day."]]},
    }
    cron_id = site.post(f"/threads/{thread_id}/runs/crons", body, role="talker")["cron_id"]
    return {"assistant": assistant_id, "cron": {"id": cron_id, "thread": thread_id}}


def app_user_rows(site):
    for role, key, text in (
        ("ann", "drink", "Likes tea"),
        ("ann", "pet", "Has a cat"),
        ("bob", "drink", "Likes coffee"),
        ("talker", "drink", "Likes water"),
    ):
        item = {"namespace": ["facts"], "key": key, "value": {"text": text}}
        site.clients[role].put("/store/items", json=item).raise_for_status()
    thread_id = new_thread(site, "ann")
    return {"thread": thread_id, "run": turn(site, thread_id, "I am Ann.", role="ann")}


def spend_under_caps(site):
    """Each cap is used up by two jobs and not by one. One of the customer's two is erased."""
    thread_id = new_thread(site)
    for text in ("One.", "Two."):
        turn(site, thread_id, text)
    order = {"input": {"topic": "Anvils", "confidence": 0.9}, "metadata": {"customer": "acme"}}
    order["graph"] = "report"
    for _ in range(2):
        job_id = site.post("/jobs", order, role="talker")["id"]
        site.wait(job_id, "completed", role="talker")
    for cap in (
        {"scope": "thread", "subject": thread_id, "period": "total"},
        {"scope": "metadata", "metadata_key": "customer", "subject": "acme", "period": "month"},
    ):
        site.send_form("/admin/costs/spendingcap/add/", limit_usd="0.005", **cap)
    ended = site.value("SELECT finished_at FROM jobs_job WHERE id = %s", job_id)
    counted = "SELECT count(*) FROM costs_tally WHERE counted_until > %s"
    wait_until(lambda: site.value(counted, ended) == 2, timeout=90, interval=1)
    site.send_form(f"/admin/jobs/job/{job_id}/delete/")
    assert site.read("talker", f"/jobs/{job_id}")["status"] == 404
    assert site.clients["talker"].post("/jobs", json=order).status_code == 429
    return {"thread": thread_id, "order": order}


def half_reviewed_job(site):
    """The first of the two reviews that a rule asks for is in."""
    body = {"graph": "report", "input": {"topic": "Ledgers", "confidence": 0.9}, "tags": ["audit"]}
    job_id = site.post("/jobs", body, role="talker")["id"]
    site.wait(job_id, "completed", role="talker")
    [item] = site.read("reviewer", f"/reviews?job={job_id}")["body"]["results"]
    site.post(f"/reviews/{item['id']}/decide", {"verdict": "approved"}, role="reviewer")
    span_id = site.read("reviewer", f"/jobs/{job_id}/trace")["body"]["spans"][0]["id"]
    note = {"note": "A sound start.", "score": 4}
    site.post(f"/jobs/{job_id}/spans/{span_id}/notes", note, role="reviewer")
    return {"job": job_id, "item": item["id"], "span": span_id}


def requests(ids):
    """Each is a role, a path and, for a route that reads by POST, its body."""
    for name in ("long", "interrupted", "waiting", "delayed", "of_app_user"):
        role = "ann" if name == "of_app_user" else "talker"
        thread = f"/threads/{ids[name]['thread']}"
        yield from (f"{role} {thread}{part}" for part in ("", "/state"))
        yield f"{role} {thread}/runs/{ids[name]['run']}"
        yield f"reviewer /jobs/{ids[name]['run']}"
    yield f"talker /jobs/{ids['long']['run']}/trace"
    yield f"talker /threads/{ids['delayed']['thread']}/runs"
    yield f"talker /assistants/{ids['assistant']}"
    yield "talker /store/items?namespace=facts&key=drink"
    yield "ann /store/items?namespace=facts&key=drink"
    yield "reviewer /jobs/{job}/spans/{span}/notes".format(**ids["half_reviewed"])
    for role, path, body in (
        ("talker", f"/threads/{ids['delayed']['thread']}/history", {"limit": 10}),
        ("talker", "/threads/search", {"select": ["thread_id", "status", "metadata"]}),
        ("talker", f"/assistants/{ids['assistant']}/versions", {"limit": 10}),
        ("talker", "/runs/crons/search", {"limit": 10}),
        ("ann", "/threads/search", {"select": ["thread_id", "status", "metadata"]}),
        ("ann", "/store/items/search", {"namespace_prefix": ["facts"], "query": "tea"}),
    ):
        yield f"{role} {path} {json.dumps(body)}"


def pages(ids):
    return {
        f"/admin/jobs/thread/{ids['long']['thread']}/change/": f"Chapter {LONG_TURNS}.",
        f"/admin/jobs/thread/{ids['interrupted']['thread']}/change/": "B-7",
        "/admin/review/reviewrule/": "Refunds",
        "/admin/costs/spendingcap/": "acme",
    }
