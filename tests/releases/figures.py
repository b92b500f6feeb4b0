"""Reports, searches and the dashboard, as a user sees them."""

import re

from tests.support.pages import visible_text

DASHBOARD_FIGURES = {
    "finished": r"Finished ([\d,]+)",
    "failed": r"([\d.]+)% failed",
    "spend": r"Spend (\$[\d.,]+)",
    "tokens": r"Tokens ([\d,]+)",
    "spend of the node draft": r"Spend by agent .*?\bdraft (\$[\d.,]+)",
}


def read(site, request):
    """`request` is a role and a path. The role `console` reads the dashboard."""
    role, path = request.split()
    if role == "console":
        text = visible_text(site.console.get(path).raise_for_status())
        found = {name: re.search(pattern, text) for name, pattern in DASHBOARD_FIGURES.items()}
        return {name: match[1] for name, match in found.items() if match}
    reply = site.read(role, path)
    if reply["status"] != 200:
        return reply
    body = reply["body"]
    is_whole = not (body.pop("incomplete", False) or body.pop("limited", False))
    if path.startswith("/jobs"):
        return {"is_whole": is_whole, "jobs": [job["id"] for job in body["results"]]}
    return {"is_whole": is_whole, **body}
