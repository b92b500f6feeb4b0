"""What programs can rely on, as one line each: a name, then its type and marks.

A name with the word `takes` is something that a program sends. The marks are `required` and
`nullable`. A permitted value has a line of its own, so that a list of them may grow.
"""

import json
import re
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.releases.installation import HERE
from tests.support.environment import clean_environment

WEBHOOK_TYPES = (
    *("job.waiting", "job.finished", "test"),
    *("alert.fired", "alert.updated", "alert.resolved"),
)
JSON_TYPES = {
    dict: "object",
    list: "array",
    str: "string",
    bool: "boolean",
    int: "number",
    float: "number",
    type(None): "null",
}
# What a job's owner or graph chooses, which is no part of AgentOps.
FREE_FORM = (".input", ".output", ".metadata", ".value")
# Libraries export these by themselves, and the manual does not promise them.
LIBRARY_METRICS = ("python_", "process_", "rq_", "django_model_")


def read(site, checkout):
    return {
        **run_script("introspect.py", checkout),
        **routes(site.stack.api.get("/schema").raise_for_status().json()),
        **messages(site),
        # Last, since a metric appears only once something has been counted in it.
        **metrics(site),
    }


def run_script(name, checkout):
    with tempfile.TemporaryDirectory() as folder:
        result = subprocess.run(
            [sys.executable, HERE / name, checkout],
            env=clean_environment(folder),
            cwd=folder,
            capture_output=True,
            text=True,
        )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def routes(document):
    found = {}

    def add(key, schema, *, required=False, inside=()):
        schema = _merged(schema, document)
        kind = schema.get("type", "any")
        if kind == "string" and "format" in schema:
            kind = schema["format"]
        found[key] = kind + " required" * required + " nullable" * schema.get("nullable", False)
        found.update({f"{key} ={value}": "choice" for value in schema.get("enum", ()) if value})
        if "$ref" in schema:
            if schema["$ref"] in inside:  # A span holds spans.
                return
            inside = (*inside, schema["$ref"])
        for name, field in schema.get("properties", {}).items():
            add(f"{key}.{name}", field, required=name in schema.get("required", ()), inside=inside)
        for suffix, part in (("[]", "items"), (".*", "additionalProperties")):
            if isinstance(schema.get(part), dict):
                add(key + suffix, schema[part], inside=inside)

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"route {method.upper()} {path}"
            found[route] = "route"
            for each in operation.get("parameters", ()):
                key = f"{route} takes {each['in']} {each['name']}"
                add(key, each["schema"], required=each.get("required", False))
            body = operation.get("requestBody", {})
            for media, content in body.get("content", {}).items():
                key = f"{route} takes {_body_name(media)}"
                add(key, content["schema"], required=body.get("required", False))
            for status, response in operation["responses"].items():
                found[f"{route} gives {status}"] = "status"
                for media, content in response.get("content", {}).items():
                    add(f"{route} gives {status} {_body_name(media)}", content["schema"])
    return found


def _body_name(media):
    return media.partition("/")[2]


def _merged(schema, document):
    """With its references resolved. They are named after classes, which are free to change."""
    parts = [*schema.get("allOf", ()), *schema.get("oneOf", ())]
    if "$ref" in schema:
        parts.append(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
    merged = {}
    for part in [*(_merged(each, document) for each in parts), schema]:
        merged |= part | {"enum": [*merged.get("enum", ()), *part.get("enum", ())]}
    return merged


def messages(site):
    """The events and webhooks that it really sends, when it is given a reason for each."""
    asking = site.submit(topic="Newts", ask=True, confidence=0.9)
    failing = site.submit(topic="Toads", fail=True)
    site.wait(asking, "waiting")
    site.post(f"/jobs/{asking}/answer", {"answer": "children"})
    site.wait(asking, "completed")
    site.wait(failing, "failed")
    for page, query in (
        ("outbox/webhook", "SELECT id FROM outbox_webhook"),
        ("alerts/rule", "SELECT id FROM alerts_rule WHERE name = 'dear reports'"),
    ):
        site.send_form(f"/admin/{page}/", action="send_test", _selected_action=site.value(query))

    samples = []
    for job_id in (asking, failing):
        events = site.events(f"/jobs/{job_id}")
        samples += [(f"event {event['event']}", event["data"]) for event in events]
    for kind, job_id in (
        *(("job.waiting", asking), ("job.finished", asking), ("job.finished", failing)),
        *((kind, None) for kind in WEBHOOK_TYPES if not kind.startswith("job.")),
    ):
        request = site.wait_for_webhook(
            lambda body, wanted=(kind, job_id): (body["type"], body["data"].get("id")) == wanted,
            timeout=60,
        )
        samples.append((f"webhook {kind} json", request.json))
        headers = [name.lower() for name in request.headers if name.lower().startswith("webhook-")]
        samples += [(f"webhook {kind} header {name}", "") for name in headers]
    return shapes(samples)


def shapes(samples):
    """The fields of these named JSON values, each with the types that it was seen to have."""
    seen = {}

    def add(key, value):
        seen.setdefault(key, set()).add(JSON_TYPES[type(value)])
        if isinstance(value, dict) and not key.endswith(FREE_FORM):
            for name, field in value.items():
                add(f"{key}.{name}", field)
        elif isinstance(value, list):
            for item in value:
                add(f"{key}[]", item)

    for key, value in samples:
        add(key, value)
    return {
        key: ("|".join(sorted(types - {"null"})) or "unknown") + " nullable" * ("null" in types)
        for key, types in seen.items()
    }


def metrics(site):
    # The quality gauges are absent until a judge has scored a day.
    site.stack.sql(
        "INSERT INTO daily_eval_results (date, avg_score, sample_size, experiment_id, source) "
        "VALUES (%s, 4, 1, '', 'judged') ON CONFLICT DO NOTHING",
        [datetime.now(UTC).date() - timedelta(days=3)],
    )
    found = {}
    for process, role in ((site.server, "API"), (site.worker, "WORKER")):
        port = process.env[f"AGENTOPS_{role}_METRICS_PORT"]
        text = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False, timeout=30).text
        for family in text_string_to_metric_families(text):
            if family.name.startswith(LIBRARY_METRICS) or family.name.endswith("_created"):
                continue
            key = f"metric {family.name}{'_total' * (family.type == 'counter')}"
            found[key] = family.type
            # Whether django-prometheus has a sample depends on the queries that happened to run.
            if not family.name.startswith("django_"):
                labels = {label for sample in family.samples for label in sample.labels}
                found |= {f"{key} {label}": "label" for label in labels - {"le"}}
    return found


def breaks(old, new):
    """How a program that was written against `old` could fail against `new`."""
    problems = []
    for key, was in old.items():
        if key not in new:
            problems.append(f"{key}: is gone")
        elif not _still_serves(key, was, new[key]):
            problems.append(f"{key}: was {was}, is {new[key]}")
    for key in new.keys() - old.keys():
        if _is_sent(key) and "required" in new[key].split() and _parent(key, new) in old:
            problems.append(f"{key}: is new and required")
    return sorted(problems)


def _still_serves(key, was, now):
    (old_type, *old_marks), (new_type, *new_marks) = was.split(), now.split()
    gained, lost = set(new_marks) - set(old_marks), set(old_marks) - set(new_marks)
    if old_type not in (new_type, "unknown"):
        return False
    if _is_sent(key):
        return "required" not in gained and "nullable" not in lost
    return "nullable" not in gained and "required" not in lost


def _is_sent(key):
    return "takes" in key.split()


def _parent(key, surface):
    beginnings = (key[: separator.start()] for separator in re.finditer(r"[ .]", key))
    return max((each for each in beginnings if each in surface), key=len, default=None)
