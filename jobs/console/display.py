"""How the console writes a value."""

import json
from datetime import datetime
from decimal import Decimal
from typing import Any

import nh3
from django.conf import settings
from django.template.defaultfilters import truncatechars
from django.utils import timezone
from django.utils.html import format_html
from django.utils.safestring import SafeString, mark_safe
from django.utils.text import capfirst
from markdown_it import MarkdownIt

from jobs.lib.money import format_usd
from jobs.lib.text import cut_middle
from jobs.messages.approvals import approval_in
from jobs.models import Job, Purpose, Question
from jobs.search import texts

LONGEST_SHOWN = 100_000
LONGEST_TITLE = 120

_TONES = {
    "good": "thumbs_up completed approved ok ready delivered resolved passed",
    "warn": "waiting paused pending low_confidence low_score disagreement interrupted abandoned "
    "unpriced budget deadline withheld",
    "bad": "failed rejected error agent_error thumbs_down firing critical high held",
    "info": "running busy corrected rerun rule manual indexing",
}
_TONE_OF = {word: tone for tone, words in _TONES.items() for word in words.split()}

# Without the image rule, an image's address is shown as a link and is never fetched.
_markdown = MarkdownIt("js-default", {"breaks": True}).disable("image")
_sanitiser = nh3.Cleaner(
    tags=nh3.ALLOWED_TAGS - {"img", "area", "map"},
    url_schemes={"http", "https", "mailto"},
    url_relative="deny",
    link_rel="noopener noreferrer nofollow",
)


def markdown(text: object) -> SafeString:
    html = _sanitiser.clean(_markdown.render(cut_middle(str(text or ""), LONGEST_SHOWN)))
    return format_html('<div class="prose">{}</div>', mark_safe(html))


def pretty_json(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False)


def badge(value: object, label: str | None = None, tone: str | None = None) -> SafeString:
    word = str(value or "").lower()
    if not word:
        return SafeString("")
    text = label or capfirst(word.replace("_", " "))
    return format_html('<span class="badge {}">{}</span>', tone or _TONE_OF.get(word, ""), text)


def usd(amount: Decimal | float | None) -> str:
    """Fewer places as the amount grows. The API and exports have them all."""
    if amount is None or amount == "":
        return "–"
    places = 2 if amount >= 1 else 4 if amount >= 0.001 else 6
    return format_usd(round(Decimal(str(amount)), places))


def duration(seconds: float | None) -> str:
    if not isinstance(seconds, int | float):
        return "–"
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f} ms" if seconds >= 0.001 else "<1 ms" if seconds else "0 s"
    if seconds < 100:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def ago(moment: datetime | None) -> SafeString:
    if not moment:
        return SafeString("–")
    seconds = (timezone.now() - moment).total_seconds()
    text = "just now" if seconds >= 0 else "in under a minute"
    for size, unit in ((60, "min"), (3600, "h"), (86400, "d")):
        if count := int(abs(seconds) // size):
            text = f"{count} {unit} ago" if seconds > 0 else f"in {count} {unit}"
    exact = f"{timezone.localtime(moment):%Y-%m-%d %H:%M:%S %Z}"
    return format_html('<time datetime="{}" title="{}">{}</time>', moment.isoformat(), exact, text)


def confidence(value: float | None) -> SafeString:
    if not isinstance(value, int | float):
        return SafeString("–")
    return format_html(
        '<span class="confidence {}"><meter value="{}" aria-hidden="true"></meter>{}</span>',
        "low" if value < settings.AGENTOPS_REVIEW_CONFIDENCE else "",
        value,
        f"{value:.2f}",
    )


def title_of(job: Job) -> str:
    """What the user last asked, or the input's title. Lists fetch only that: see with_titles."""
    found = job.title if hasattr(job, "title") else texts.title_of(job)
    return truncatechars(str(found or "")[: 2 * LONGEST_TITLE].strip(), LONGEST_TITLE) or str(job)


def question_title(question: Question) -> str:
    """One line on what is asked."""
    asked = question.value
    if approval := approval_in(asked, question.answer_schema):
        return truncatechars(f"Approve {', '.join(c.name for c in approval.calls)}?", LONGEST_TITLE)
    if isinstance(asked, dict):
        keys = ("question", "message", "prompt", *asked)
        asked = next((asked[key] for key in keys if isinstance(asked.get(key), str)), "")
    text = asked[: 2 * LONGEST_TITLE].strip() if isinstance(asked, str) else ""
    return truncatechars(text, LONGEST_TITLE) or f"A question from {question.agent or 'the graph'}"


def job_cell(job: Job) -> SafeString:
    return format_html(
        '<span class="cell-title">{}</span><span class="cell-note">{} · <code>{}</code> {}</span>',
        title_of(job),
        job.graph,
        str(job.pk)[:8],
        "" if job.purpose == Purpose.PRODUCTION else badge(job.purpose),
    )
