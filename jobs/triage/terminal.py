"""Show indexing and triage reports at a terminal."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from jobs.lib.terminal import plain
from jobs.models import Job
from jobs.triage.code.index.build import Progress


@contextmanager
def indexing_bar(console: Console) -> Iterator[Progress]:
    columns = ("Indexing", bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_report(console: Console, job: Job) -> None:
    report = job.output or {}
    facts = [report["kind"], report["severity"], f"confidence {report['confidence']:.2f}"]
    facts.append(f"{report['mode']} mode")
    if commit := report["commit"]:
        facts.append(f"commit {commit[:10]}{commit[40:] if commit.endswith('-dirty') else ''}")
    console.print(plain(job.input["title"], "bold"))
    console.print(plain(" | ".join(facts), "cyan"))

    files = [
        f"{rank}. {found['path']}:{found['line']}  {found['symbol'] or ''}\n   {found['reason']}"
        for rank, found in enumerate(report["relevant_files"][:5], start=1)
    ]
    similar = [f"{issue['title']} {issue['url'] or ''}" for issue in report["similar_issues"]]
    sections = {
        "Root cause": report["root_cause"],
        "Severity": report["severity_reason"],
        "Relevant files": "\n".join(files),
        "Similar issues": "\n".join(similar),
        "Draft comment": report["draft_comment"],
    }
    for heading, text in sections.items():
        if text:
            console.print(f"\n[bold]{heading}")
            console.print(plain(textwrap.indent(text, "  ")), soft_wrap=True)
    console.print()
    console.print(_cost_table(job))
    if unpriced := job.summary.unpriced_calls:
        console.print(f"Model calls with no known price, and so not in the total: {unpriced}")
    console.print(plain(f"Job {job.pk}", "dim"))


def _cost_table(job: Job) -> Table:
    summary = job.summary
    table = Table("Agent", box=None, pad_edge=False)
    for heading in ("Seconds", "Tokens", "Cost"):
        table.add_column(heading, justify="right")
    rows = [
        (agent["agent_name"], agent["duration_seconds"], agent["tokens"], agent["cost_usd"])
        for agent in summary.agent_stats
    ]
    rows.append(("total", summary.duration_seconds, summary.total_tokens, summary.total_cost_usd))
    for name, seconds, tokens, cost in rows:
        table.add_row(name, f"{seconds:.2f}", f"{tokens:,}", f"${Decimal(str(cost)):.6f}")
    table.rows[-1].style = "bold"
    return table
