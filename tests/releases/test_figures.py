"""Reports, searches and the dashboard say what they said, also of jobs that are gone."""

import math

import pytest

from tests.releases import figures
from tests.releases.installation import read_json
from tests.releases.test_data import differences
from tests.support.waiting import wait_until

NEEDS = "history"
# A cause is also seen in the jobs that other tests run, and a link may be spelled in another way.
NOT_COMPARED = ("first_seen", "last_seen", "jobs_url", "errors_url")
ROW_NAMES = ("value", "name", "cause", "measure")
# The manual promises a percentile within 2.5%, so two readings of one may be twice that apart.
PERCENTILE_TOLERANCE = 0.051


class Percentile(float):
    def __ne__(self, other):
        return not isinstance(other, float) or not math.isclose(
            self, other, rel_tol=PERCENTILE_TOLERANCE, abs_tol=0.001
        )


def comparable(value, name=""):
    """Rows by their names, since those that tie may come in any order."""
    if isinstance(value, dict):
        timed = ("before", "after") if value.get("measure", "").endswith("_seconds") else ()
        return {
            key: comparable(each, "_seconds" if key in timed else key)
            for key, each in value.items()
            if key not in NOT_COMPARED
        }
    if isinstance(value, list) and value and isinstance(value[0], dict):
        key = next(key for key in ROW_NAMES if key in value[0])
        return {"count": len(value)} | {f"[{row[key]}]": comparable(row) for row in value}
    if isinstance(value, float):
        return Percentile(value) if name.endswith("_seconds") else round(value, 6)
    return value


@pytest.mark.parametrize("kind", ["/admin/", "/reports/", "/jobs?"])
def test_each_figure_is_what_it_was(site, kind):
    recorded = read_json(site.release / "figures.json", site.moved)
    problems = {request: [] for request in recorded if request.split()[1].startswith(kind)}
    assert problems

    def agree():
        for request in list(problems):
            now = comparable(figures.read(site, request))
            problems[request] = list(differences(comparable(recorded[request]), now))
            if not problems[request]:
                del problems[request]
        return not problems

    # After an upgrade, the scheduler may count and index the stored jobs in the background.
    wait_until(agree, timeout=60, interval=1, message=lambda: problems)


def test_the_dashboard_keeps_the_spend_of_pruned_and_erased_jobs(site):
    def spend(graph):
        return figures.read(site, f"console /admin/?graph={graph}&period=90d").get("spend")

    gone = [
        topic
        for topic, job_id in site.facts["history"].items()
        if site.read("reviewer", f"/jobs/{job_id}")["status"] == 404
    ]

    assert gone == ["Auks", "Dodos", "Moas", "Quaggas", "Secrets", "Tarpans"]
    # Each job cost $0.0035. Two of the three memos are gone, and four of the twelve letters.
    wait_until(
        lambda: (spend("memo"), spend("letter")) == ("$0.0105", "$0.042"),
        timeout=60,
        interval=1,
        message=lambda: (spend("memo"), spend("letter")),
    )
