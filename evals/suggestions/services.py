"""What a person does with a suggestion. Nothing here publishes by itself."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from operator import attrgetter
from typing import Any
from uuid import UUID

from django.db import transaction

from evals.datasets.finding import Examples
from evals.datasets.from_jobs import origin_of
from evals.datasets.services import draft_from
from evals.experiments.background import check_may_run, start_experiment, stop_experiment
from evals.experiments.planning import plan_dataset_run
from evals.experiments.subjects import name_to_run
from evals.models import Example, Experiment, Suggestion
from evals.suggestions import drafting, evidence
from evals.suggestions.details import copied_details
from evals.suggestions.instructions import instructions_of
from evals.suggestions.verdict import Outcome, verdict_on
from jobs.errors import Conflict, InvalidInput
from jobs.messages import conversation_in, last_reply
from jobs.models import Assistant, Job
from jobs.models.large_values import each_remaining
from jobs.services.assistants import find_assistant, update_assistant
from jobs.services.permissions import Caller


def assistant_to_improve(caller: Caller, assistant_id: UUID) -> Assistant:
    check_may_run(caller)
    return find_assistant(caller, str(assistant_id))


@transaction.atomic
def suggest(
    *,
    caller: Caller,
    assistant_id: UUID,
    id: UUID,
    field: str,
    model: str | None = None,
    max_cost_usd: Decimal = Decimal(0),
) -> Suggestion:
    """With no model, the draft is the person's to write. An `id` makes only one."""
    assistant = assistant_to_improve(caller, assistant_id)
    live = _instructions(assistant, field)
    made = {"field": field, "based_on": assistant.version, "created_by": caller.name}
    suggestion, is_new = Suggestion.objects.get_or_create(
        id=id,
        assistant=assistant,
        defaults=made | {"live_instructions": live, "instructions": live},
    )
    if is_new and model is not None:
        turns = evidence.turns_to_draft_from(assistant, evidence.reviewed_examples(assistant))
        if not turns:
            raise InvalidInput("No turn of it has been corrected, rejected or scored low yet.")
        suggestion.turns = [str(job.pk) for job in turns]
        suggestion.origins = [origin_of(job) for job in turns]
        suggestion.questions = [evidence.question_digest(evidence.input_of(job)) for job in turns]
        suggestion.job = drafting.start_drafting(
            caller=caller, instructions=live, turns=turns, model=model, max_cost_usd=max_cost_usd
        )
        suggestion.save()
    return suggestion


def take_draft(*, job: Job, **kwargs: Any) -> None:
    """Runs as every job finishes, and makes no query for any other."""
    if job.options.get("builder_task") != drafting.TASK:
        return
    for suggestion in Suggestion.objects.select_for_update().filter(job=job, revision=0):
        try:
            if not (reply := last_reply(job.served_output)):
                raise InvalidInput(job.error_message or "The model gave no reply.")
            drafting.apply_reply(suggestion, reply)
        except InvalidInput as error:
            suggestion.problem = error.message
        _save_draft(suggestion)


@transaction.atomic
def edit_draft(
    *, caller: Caller, suggestion_id: UUID, revision: int, instructions: str
) -> Suggestion:
    """Also puts it on the version that is now in use. A change drops what it had proved."""
    suggestion = _lock(caller, suggestion_id, revision)
    assistant = suggestion.assistant
    # A form strips its text.
    if instructions != suggestion.instructions.strip() or suggestion.based_on != assistant.version:
        for run in suggestion.runs:
            stop_experiment(caller=caller, experiment=run)
        suggestion.live_instructions = _instructions(assistant, suggestion.field)
        suggestion.based_on, suggestion.instructions = assistant.version, instructions
        suggestion.before = suggestion.after = None
        suggestion.problem = ""
        _save_draft(suggestion)
    return suggestion


@transaction.atomic
def prove(
    *, caller: Caller, max_cost_usd: Decimal, allowed_tools: Sequence[str] = (), **draft: Any
) -> None:
    """Run the draft and the live version on the reviewed examples, each with half of the limit."""
    suggestion = edit_draft(caller=caller, **draft)
    if suggestion.instructions.strip() == suggestion.live_instructions.strip():
        raise InvalidInput("The draft is the same as the live version.", field="instructions")
    if any(run.is_wanted for run in suggestion.runs):
        raise Conflict("This draft is being tried already.")
    if not (examples := evidence.reviewed_examples(suggestion.assistant)):
        raise InvalidInput("There is nothing to try it on: no turn has been approved or corrected.")
    suggestion.before, suggestion.after = (
        _plan(caller, suggestion, examples, text, allowed_tools)
        for text in (suggestion.live_instructions, suggestion.instructions)
    )
    suggestion.seen_examples = [
        draft_from(example).fingerprint
        for example in examples
        if example.origin in suggestion.origins
        or evidence.question_digest(example.input) in suggestion.questions
    ]
    suggestion.revision += 1
    suggestion.save()
    for run in suggestion.runs:
        start_experiment(caller=caller, experiment=run, max_cost_usd=max_cost_usd / 2)


@transaction.atomic
def publish(*, caller: Caller, suggestion_id: UUID, revision: int, reason: str = "") -> Assistant:
    """Only the text that was tried, in place of the version that it was tried against."""
    suggestion = _lock(caller, suggestion_id, revision)
    if (verdict := verdict_on(suggestion)) is None:
        raise Conflict("Try the draft first.")
    if verdict.outcome == Outcome.WORSE and not reason:
        raise InvalidInput("The draft is worse. Say why you publish it.", field="reason")
    if suggestion.copied and not reason:
        raise InvalidInput("The draft has users' details. Say why they may stay.", field="reason")
    assistant = update_assistant(
        caller=caller,
        assistant_id=suggestion.assistant_id,
        seen=suggestion.based_on,
        context=suggestion.assistant.context | {suggestion.field: suggestion.instructions},
    )
    suggestion.published_as, suggestion.published_by = assistant.version, caller.name
    suggestion.reason = reason
    suggestion.save()
    return assistant


def _lock(caller: Caller, suggestion_id: UUID, revision: int) -> Suggestion:
    suggestion = Suggestion.objects.select_for_update().get(pk=suggestion_id)
    assistant_to_improve(caller, suggestion.assistant_id)
    if suggestion.published_as:
        who, version = suggestion.published_by, suggestion.published_as
        raise Conflict(f"{who} has published this draft already, as version {version}.")
    if revision != suggestion.revision:
        raise Conflict("The draft has been changed or tried since you saw it. Look at it again.")
    return suggestion


def _instructions(assistant: Assistant, field: str) -> str:
    if (text := instructions_of(assistant).get(field)) is None:
        raise InvalidInput(f"Its context has no instructions under {field!r}.", field="field")
    return text


def _save_draft(suggestion: Suggestion) -> None:
    examples = evidence.reviewed_examples(suggestion.assistant)
    turns = Job.objects.filter(pk__in=suggestion.turns).only("thread", "created_at")
    inputs = chain(
        each_remaining(attrgetter("input"), examples), each_remaining(evidence.input_of, turns)
    )
    suggestion.copied = copied_details(
        suggestion.instructions,
        live=suggestion.live_instructions,
        said=[text for each in inputs for text in _users_words(each)],
    )
    suggestion.revision += 1
    suggestion.save()


def _users_words(given: Any) -> list[str]:
    """With what tools said of them. What the agent itself said may well be a rule."""
    if messages := conversation_in(given):
        return [each.text for each in messages if each.role in ("user", "tool")]
    return [each for each in given.values() if isinstance(each, str)]


def _plan(
    caller: Caller,
    suggestion: Suggestion,
    examples: list[Example],
    instructions: str,
    allowed_tools: Sequence[str],
) -> Experiment:
    assistant, dataset = suggestion.assistant, examples[0].dataset
    drafts = [draft_from(example) for example in reversed(examples)]
    return plan_dataset_run(
        examples=Examples(dataset.name, name_to_run(assistant), drafts, True, match=dataset.match),
        version=assistant.versions.get(version=suggestion.based_on),
        context_changes={suggestion.field: instructions},
        allowed_tools=allowed_tools,
        caller=caller,
    )
