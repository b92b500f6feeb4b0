"""Assistants: each served graph has one, and users add their own, with versions."""

from contextlib import suppress
from functools import partial
from typing import Any
from uuid import UUID

from django.db import IntegrityError, connection, transaction
from django.db.models import Max, Q, QuerySet
from django.utils import timezone

from jobs.errors import Conflict, Forbidden, InvalidInput, NotFound
from jobs.graphs.registry import is_agent_graph, is_built_in, runnable_graph_names
from jobs.lib.json_input import merged_metadata
from jobs.lib.jsonable import to_jsonable
from jobs.lib.prepared import prepared
from jobs.lib.text import clip_text
from jobs.models import Assistant, AssistantVersion, Job, system_assistant_id
from jobs.models.assistant import agent_servers_assistant_id, is_system_assistant_id
from jobs.privacy.redaction import with_secrets_kept
from jobs.services import agents
from jobs.services.control import abort_job
from jobs.services.permissions import Caller, check_owner, is_admin
from jobs.states import ACTIVE_STATUSES

_VERSIONED = ("graph", "name", "description", "config", "context", "metadata", "version")


def graphs_of(caller: Caller) -> list[str]:
    """The built-in graph reads our repositories, which are none of an app's users' business."""
    return [name for name in runnable_graph_names() if caller.user or not is_built_in(name)]


def graphs_own_assistants(caller: Caller) -> Q:
    """Those that nobody owns and the caller may use: each graph's own, and agents."""
    return Q(is_system=True, graph__in=graphs_of(caller)) | agents.usable_agents(caller)


def add_system_assistants() -> None:
    missing = {system_assistant_id(name): name for name in runnable_graph_names()}
    for present in Assistant.objects.filter(pk__in=missing).values_list("pk", flat=True):
        del missing[present]
    for assistant_id, name in missing.items():
        marks = {"is_system": True, "metadata": {"created_by": "system"}}
        _insert(Assistant(id=assistant_id, graph=name, name=name, **marks))


def own_assistant_id(named: Any) -> Any:
    """Ours in place of the id that another server gave a graph's own assistant."""
    graphs = (g for g in runnable_graph_names() if str(agent_servers_assistant_id(g)) == named)
    return next((str(system_assistant_id(graph)) for graph in graphs), named)


def find_assistant(caller: Caller, id_or_graph: str, *, among: Q | None = None) -> Assistant:
    """A graph's own, an agent or one of the caller's, unless the gate looks `among` others."""
    if id_or_graph in graphs_of(caller):
        assistant_id = system_assistant_id(id_or_graph)
        if found := _system_assistants(assistant_id):
            return found[0]
    else:
        try:
            assistant_id = UUID(id_or_graph)
        except ValueError:
            if agent := agents.find_agent(caller, id_or_graph):
                return agent
            raise _no_such_graph(caller, id_or_graph, "assistant_id") from None
    chosen = Assistant.objects.filter(
        (among or caller.owns) | graphs_own_assistants(caller), pk=assistant_id
    )
    if (assistant := chosen.first()) is None:
        if (own := own_assistant_id(str(assistant_id))) != str(assistant_id):
            return find_assistant(caller, own)
        add_system_assistants()
        if (assistant := chosen.first()) is None:
            raise NotFound(f"There is no assistant {assistant_id}.")
    return assistant


@prepared
def _system_assistants(assistant_id: UUID) -> QuerySet[Assistant]:
    return Assistant.objects.filter(pk=assistant_id, is_system=True)


@transaction.atomic
def create_assistant(*, caller: Caller, **fields: Any) -> Assistant | None:
    """None if its id is taken."""
    assistant = Assistant(**fields)
    if is_agent_graph(assistant.graph):
        agents.check_may_change_agents(caller)
        agents.clean_agent(assistant)
    else:
        check_graph(caller, assistant.graph)
        assistant.owner, assistant.app_user = caller.user, caller.app_user
    # Under a graph's id of another server, it would hide that graph from the app's other users.
    named = own_assistant_id(str(assistant.pk)) if caller.app_user else str(assistant.pk)
    if is_system_assistant_id(UUID(named)):
        return None
    return assistant if _insert(assistant) else None


@transaction.atomic
def update_assistant(
    *, caller: Caller, assistant_id: UUID, seen: int | None = None, **changes: Any
) -> Assistant:
    """Make a new version, and use it. Metadata is merged, and the rest is replaced.

    `seen` is the version that the caller took to be in use.
    """
    assistant = _lock_for(caller, assistant_id, seen)
    if changes.get("graph", assistant.graph) != assistant.graph:
        if assistant.is_system:
            raise InvalidInput("A graph's own assistant keeps its graph.", field="graph_id")
        if is_agent_graph(assistant.graph) or is_agent_graph(changes["graph"]):
            agents.check_may_change_agents(caller)
            raise InvalidInput("An agent is made as one, and keeps its graph.", field="graph_id")
        check_graph(caller, changes["graph"])
    is_guest = caller.app_user not in ("", assistant.app_user) and not caller.is_app
    made_by = {"guest": caller.app_user, "based_on": assistant.version} if is_guest else {}
    values = assistant.configurable
    stored = {"context": values, "config": assistant.config | {"configurable": values}}
    changes = with_secrets_kept(changes, stored)
    changes["metadata"] = merged_metadata(assistant.metadata, changes.get("metadata", {}))
    changes["version"] = assistant.versions.aggregate(last=Max("version"))["last"] + 1
    vars(assistant).update(changes, updated_at=timezone.now())
    if is_agent_graph(assistant.graph):
        agents.clean_agent(assistant)
    assistant.save()
    _record_version(assistant, **made_by)
    return assistant


@transaction.atomic
def use_version(
    *,
    caller: Caller,
    assistant_id: UUID,
    version: int,
    seen: int | None = None,
    metadata: dict[str, Any] | None = None,
) -> Assistant:
    """`metadata` is merged into the version's own."""
    assistant = _lock_for(caller, assistant_id, seen)
    if (chosen := assistant.versions.filter(version=version).values(*_VERSIONED).first()) is None:
        raise NotFound(f"The assistant has no version {version}.")
    chosen["metadata"] = merged_metadata(chosen["metadata"], to_jsonable(metadata or {}))
    vars(assistant).update(chosen, updated_at=timezone.now())
    if is_agent_graph(assistant.graph):
        agents.check_agent_name(assistant)
    assistant.save()
    return assistant


@transaction.atomic
def delete_assistant(*, caller: Caller, assistant_id: UUID) -> None:
    """With its versions and crons. Its unfinished runs are cancelled."""
    assistant = _lock_for(caller, assistant_id)
    if assistant.is_system:
        raise Forbidden("A graph's own assistant stays for as long as the graph is served.")
    assistant.delete()
    transaction.on_commit(partial(cancel_runs_of, assistant_id, caller))


def cancel_runs_of(assistant_id: UUID, caller: Caller) -> None:
    """Whoever started them. Once it is deleted, `keep_for_run` lets no more begin."""
    runs = Job.objects.filter(status__in=ACTIVE_STATUSES, options__assistant_id=str(assistant_id))
    # Newest first, or each would get its thread's turn before it is cancelled.
    for job_id in runs.order_by("-created_at").values_list("pk", flat=True):
        with suppress(Job.DoesNotExist):
            abort_job(job_id=job_id, caller=caller, reason="assistant_deleted")


def keep_for_run(assistant: Assistant) -> None:
    """Its deletion waits for this transaction, and so finds the run. Django has no such lock."""
    if assistant.is_system:
        return
    with connection.cursor() as cursor:
        cursor.execute("SELECT FROM jobs_assistant WHERE id = %s FOR KEY SHARE", [assistant.pk])
        if not cursor.rowcount:
            raise NotFound(f"There is no assistant {assistant.pk}.")


def _lock_for(caller: Caller, assistant_id: UUID, seen: int | None = None) -> Assistant:
    assistant = Assistant.objects.select_for_update(no_key=True).get(pk=assistant_id)
    if is_agent_graph(assistant.graph):
        agents.check_may_change_agents(caller)
    elif not assistant.is_system:
        check_owner(caller, assistant)
    elif not is_admin(caller.user):
        raise Forbidden("A graph's own assistant is everyone's, so only an admin may change it.")
    if seen not in (None, assistant.version):
        raise Conflict(f"You saw version {seen}, and version {assistant.version} is now in use.")
    return assistant


def _insert(assistant: Assistant) -> bool:
    try:
        with transaction.atomic():
            assistant.save(force_insert=True)
            _record_version(assistant)
    except IntegrityError:
        return False
    return True


def _record_version(assistant: Assistant, **made_by: Any) -> None:
    fields = {name: getattr(assistant, name) for name in _VERSIONED}
    AssistantVersion.objects.create(assistant=assistant, **fields, **made_by)


def check_graph(caller: Caller, graph: str) -> None:
    if graph not in graphs_of(caller):
        raise _no_such_graph(caller, graph, "graph_id")


def _no_such_graph(caller: Caller, name: str, field: str) -> InvalidInput:
    served = ", ".join([*graphs_of(caller), *(each.name for each in agents.agents_of(caller))])
    return InvalidInput(
        f"There is no graph named {clip_text(name, 100)!r}. Served: {served}.", field=field
    )
