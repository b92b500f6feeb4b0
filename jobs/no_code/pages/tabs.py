"""An assistant's other pages: versions, memory, schedules, Slack, and who may use it."""

from __future__ import annotations

from copy import copy
from typing import Any
from uuid import UUID

from django.contrib import messages
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.core.paginator import Page, Paginator
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.text import Truncator

from jobs.console.display import pretty_json
from jobs.console.rendering import MOST_LISTED
from jobs.http import caller_of
from jobs.messages import last_question
from jobs.models import Cron, Job, StoreItem
from jobs.models.large_values import each_remaining, sparingly
from jobs.no_code import proposals
from jobs.no_code.memories import memories_of, whose
from jobs.no_code.models import NO_CODE, Audience, SlackBot
from jobs.no_code.pages.base import assistant_or_404, posted_number, reporting, tab
from jobs.no_code.pages.diffs import diff, texts_of
from jobs.no_code.pages.forms import AudienceForm, ScheduleForm, SlackForm
from jobs.no_code.slack import bots
from jobs.outbox.models import Lane
from jobs.services import crons
from jobs.services.agents import agents_of
from jobs.services.assistants import use_version
from jobs.services.permissions import SYSTEM, is_admin

PER_PAGE, LONGEST_SHOWN = 100, 500


def versions(request: HttpRequest, pk: UUID) -> HttpResponse:
    assistant, caller = assistant_or_404(request, pk, to_change=True), caller_of(request)
    if request.method == "POST":
        seen = posted_number(request, "seen")
        if version := posted_number(request, "use"):
            with reporting(request, f"Version {version} is in use."):
                use_version(caller=caller, assistant_id=pk, version=version, seen=seen)
        else:
            approve = "approve" in request.POST
            key = posted_number(request, "approve" if approve else "reject")
            with reporting(request, f"The proposal is {'in use' if approve else 'rejected'}."):
                proposals.decide(
                    caller=caller, agent=assistant, proposal_id=key, approve=approve, seen=seen
                )
        return redirect(request.path)

    names = {str(key): name for key, name in agents_of(SYSTEM).values_list("pk", "name")}
    live, waiting = texts_of(assistant, names), []
    for proposal in proposals.open_proposals(assistant):
        changed = copy(assistant)
        changed.context = proposals.proposed_context(proposal, assistant.context)
        waiting.append((proposal, diff(live, texts_of(changed, names))))
    every = assistant.versions.order_by("-version")
    shown = Paginator(every, MOST_LISTED).get_page(request.GET.get("page"))
    numbers = [each.version - back for each in shown for back in (0, 1)]
    texts = {each.version: texts_of(each, names) for each in every.filter(version__in=numbers)}
    rows = [
        (each, diff(texts.get(each.version - 1, {}), own), diff(live, own))
        for each in shown
        if (own := texts[each.version])
    ]
    return tab(request, assistant, "versions", proposals=waiting, versions=rows, shown=shown)


def memory(request: HttpRequest, pk: UUID) -> HttpResponse:
    assistant = assistant_or_404(request, pk)
    items = memories_of(assistant, caller_of(request))
    if request.method == "POST":
        one = items.filter(pk=posted_number(request, "forget"))
        scope = request.POST.get("forget_all", "").replace("\0", "")
        (items.filter(scope=scope) if scope else one).delete()
        messages.success(request, "Forgotten.")
        return redirect(request.get_full_path())
    shown = _page_of(request, items.order_by("scope", "-updated_at"))
    usernames = dict(User.objects.values_list("pk", "username"))

    def note(item: StoreItem) -> dict[str, Any]:
        text = _shortened(item.value.get("text", ""))
        return {"item": item, "scope": item.scope, "user": whose(item, usernames), "text": text}

    return tab(request, assistant, "memory", notes=list(each_remaining(note, shown)), shown=shown)


def schedules(request: HttpRequest, pk: UUID) -> HttpResponse:
    assistant, caller = assistant_or_404(request, pk), caller_of(request)
    own = assistant.crons.filter(caller.owns).order_by("created_at")
    named = request.POST.get("cron")
    if chosen := next((c for c in own.only("owner", "app_user") if str(c.pk) == named), None):
        with reporting(request, "The schedule is changed."):
            if "delete" in request.POST:
                crons.delete_cron(caller=caller, cron=chosen)
            else:
                crons.update_cron(
                    caller=caller, cron_id=chosen.pk, enabled="resume" in request.POST
                )
    if "cron" in request.POST:
        return redirect(request.path)
    form = ScheduleForm(request.POST or None)
    if form.is_valid():
        with form.showing_refusals():
            given = dict(form.arguments())
            said = {"messages": [{"role": "user", "content": given.pop("message")}]}
            # The thread is kept, so that a run can wait for an approval, and be read later.
            payload = {"input": said, "on_run_completed": "keep"}
            crons.create_cron(
                caller=caller, assistant=assistant, thread=None, payload=payload, **given
            )
            return redirect(request.path)
    runs = Job.objects.filter(caller.owns, graph=assistant.graph).only("status", "created_at")

    def row(cron: Cron) -> tuple[Cron, str, Job | None]:
        started = runs.filter(options__cron_id=str(cron.pk), created_at__gte=cron.created_at)
        message = _shortened(last_question(cron.payload.get("input")))
        return cron, message, started.order_by("created_at").last()

    rows = list(each_remaining(row, shown := _page_of(request, own)))
    return tab(request, assistant, "schedules", form=form, crons=rows, shown=shown)


def _page_of(request: HttpRequest, rows: QuerySet[Any]) -> Page[Any]:
    return Paginator(sparingly(rows, PER_PAGE), PER_PAGE).get_page(request.GET.get("page"))


def _shortened(text: object) -> str:
    return Truncator(str(text)[: 2 * LONGEST_SHOWN]).chars(LONGEST_SHOWN)


def slack(request: HttpRequest, pk: UUID) -> HttpResponse:
    assistant, caller = assistant_or_404(request, pk), caller_of(request)
    if not is_admin(caller.user):
        raise PermissionDenied
    if "disconnect" in request.POST:
        bots.disconnect(caller=caller, assistant=assistant)
        return redirect(request.path)
    if (form := SlackForm(request.POST or None)).is_valid():
        with form.showing_refusals():
            bots.connect(caller=caller, assistant=assistant, **form.arguments())
            return redirect(request.path)
    bot = SlackBot.objects.filter(assistant=assistant).first()
    lane = bot and Lane.objects.filter(destination=str(bot.pk)).first()
    manifest = bots.app_manifest(assistant)
    url = manifest["settings"]["event_subscriptions"]["request_url"]
    context = {"bot": bot, "lane": lane, "manifest": pretty_json(manifest), "url": url}
    return tab(request, assistant, "slack", form=form, **context)


def access(request: HttpRequest, pk: UUID) -> HttpResponse:
    assistant = assistant_or_404(request, pk, to_change=True)
    if assistant.graph != NO_CODE:
        raise PermissionDenied
    audience = Audience.objects.filter(assistant=assistant).first() or Audience(assistant=assistant)
    typed = request.POST if request.method == "POST" else None
    if (form := AudienceForm(typed, instance=audience, label_suffix="")).is_valid():
        form.save()
        messages.success(request, "Saved. It holds at once.")
        return redirect(request.path)
    return tab(request, assistant, "access", form=form)
