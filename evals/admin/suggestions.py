"""The pages on which an assistant's instructions are improved."""

import difflib
from typing import Any
from uuid import UUID

from django import forms
from django.conf import settings
from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect

from evals.admin.run_forms import limit_field, once_field, tools_field
from evals.admin.runs import progress_of
from evals.experiments.background import stop_experiment
from evals.models import Suggestion
from evals.suggestions import evidence, services
from evals.suggestions.instructions import instructions_of
from evals.suggestions.verdict import FEWEST, verdict_on
from jobs.console.forms import ServiceForm, TextField
from jobs.console.rendering import MOST_LISTED, page
from jobs.errors import DomainError, Forbidden, NotFound
from jobs.http import STATUS_OF_CODE, caller_of
from jobs.messages import last_question
from jobs.models import Assistant, Job
from jobs.models.large_values import one_at_a_time, sparingly

LONGEST_INSTRUCTIONS = 100_000


class SuggestForm(ServiceForm):
    id = once_field()
    model = forms.CharField(
        label="The model that drafts", max_length=200, required=False, help_text="provider:model"
    )
    max_cost_usd = limit_field("For the draft alone. Trying it has a limit of its own.", "0.50")

    def __init__(self, typed: Any, assistant: Assistant, names: list[str]) -> None:
        own = str(assistant.configurable.get("model") or "")
        if ":" not in own:  # LangChain's templates write provider/model.
            own = own.replace("/", ":", 1)
        super().__init__(typed, initial={"model": own or settings.AGENTOPS_MODEL})
        widget = forms.HiddenInput if len(names) == 1 else forms.Select
        self.fields["field"] = forms.ChoiceField(
            label="The setting to change",
            choices=[(name, name) for name in names],
            initial=next(iter(names), ""),
            widget=widget,
        )


class DraftForm(ServiceForm):
    revision = forms.IntegerField(widget=forms.HiddenInput)
    instructions = TextField(rows=14, required=True, max_length=LONGEST_INSTRUCTIONS)
    max_cost_usd = limit_field("For both versions' jobs and the judge, half for each.")
    allowed_tools = tools_field()


class PublishForm(ServiceForm):
    revision = forms.IntegerField(widget=forms.HiddenInput)
    reason = TextField(rows=2, max_length=2000, help_text="Needed for a worse or flagged draft.")


def suggest_view(request: HttpRequest, assistant_id: UUID) -> HttpResponse:
    assistant = _assistant(request, assistant_id)
    names = list(instructions_of(assistant))
    if (form := SuggestForm(request.POST or None, assistant, names)).is_valid():
        with form.showing_refusals():
            chosen = form.arguments()
            if "write" in request.POST:
                chosen["model"] = None
            made = services.suggest(caller=caller_of(request), assistant_id=assistant_id, **chosen)
            return redirect("admin:evals_suggestion", made.pk)
    examples = evidence.reviewed_examples(assistant)
    return page(
        request,
        "evals/suggest",
        status=400 if form.is_bound else 200,
        title=f"Suggest a change to {assistant.name}",
        assistant=assistant,
        form=form if names else None,
        examples=len(examples),
        turns=len(evidence.turns_to_draft_from(assistant, examples)),
        earlier=assistant.suggestions.order_by("-created_at")[:MOST_LISTED],
    )


def suggestion_view(request: HttpRequest, id: UUID) -> HttpResponse:
    suggestion = get_object_or_404(Suggestion, pk=id)
    assistant, now = _assistant(request, suggestion.assistant_id), {"revision": suggestion.revision}
    typed, is_publishing = request.POST.copy(), "publish" in request.POST
    draft = DraftForm(
        typed if typed and not is_publishing else None,
        initial=now | {"instructions": suggestion.instructions},
    )
    publishing = PublishForm(typed if is_publishing else None, initial=now, prefix="publish")
    status = _act(request, suggestion, publishing if is_publishing else draft) if typed else 200
    if status == 302:
        return redirect(request.path)
    suggestion.refresh_from_db()  # A refused form keeps its text, beside the present draft.
    typed["revision"] = typed["publish-revision"] = str(suggestion.revision)
    is_drafting = suggestion.job and not (suggestion.revision or suggestion.job.is_final)
    is_running = any(run.is_wanted for run in suggestion.runs)
    return page(
        request,
        "evals/suggestion",
        status=status,
        title=f"A change to {assistant.name}",
        assistant=assistant,
        suggestion=suggestion,
        is_drafting=is_drafting,
        is_running=is_running,
        is_outdated=suggestion.based_on != assistant.version and not suggestion.published_as,
        diff=_diff(suggestion.live_instructions, suggestion.instructions),
        changes=_changes_with_turns(suggestion),
        runs=[progress_of(run) for run in suggestion.runs],
        verdict=verdict_on(suggestion),
        fewest=FEWEST,
        draft=draft,
        publishing=publishing,
    )


def _act(request: HttpRequest, suggestion: Suggestion, form: ServiceForm) -> int:
    """The status of the reply."""
    caller = caller_of(request)
    if "stop" in request.POST:
        for run in suggestion.runs:
            stop_experiment(caller=caller, experiment=run)
        return 302
    if not form.is_valid():
        return 400
    given: dict[str, Any] = {**form.arguments(), "caller": caller, "suggestion_id": suggestion.pk}
    try:
        if isinstance(form, PublishForm):
            messages.success(request, f"Version {services.publish(**given).version} is in use.")
        elif "try" in request.POST:
            services.prove(**given)
        else:
            del given["max_cost_usd"], given["allowed_tools"]
            services.edit_draft(**given)
    except DomainError as error:
        form.show_refusal(error)
        return STATUS_OF_CODE[error.code]
    return 302


def _assistant(request: HttpRequest, assistant_id: UUID) -> Assistant:
    try:
        return services.assistant_to_improve(caller_of(request), assistant_id)
    except Forbidden:
        raise PermissionDenied from None
    except NotFound:
        raise Http404 from None


def _diff(before: str, after: str) -> list[str]:
    lines = difflib.unified_diff(before.splitlines(), after.splitlines(), lineterm="", n=2)
    return ["…" if line.startswith("@@") else line for line in list(lines)[3:]]


def _changes_with_turns(suggestion: Suggestion) -> list[dict[str, Any]]:
    jobs = sparingly(Job.objects.filter(pk__in=suggestion.turns), evidence.MOST_SHOWN)
    kept = {
        str(job.pk): (job, last_question(evidence.input_of(job))) for job in one_at_a_time(jobs)
    }
    return [
        change
        | {"turns": [kept[key] for key in change["turns"] if key in kept]}
        | {"is_in_draft": change["fits"] and change["new"].strip() in suggestion.instructions}
        for change in suggestion.changes
    ]
