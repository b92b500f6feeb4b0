"""The project that traces go to: its ids, and links into it."""

from datetime import timedelta
from urllib.parse import urlsplit
from uuid import UUID

from django.conf import settings
from django.utils import timezone

from observability.langsmith.api import Api, Json, unless_already_there
from observability.langsmith.models import Project

# A project that is deleted and made again keeps its name, but not its id.
RECHECK_AFTER = timedelta(minutes=5)
HOSTED_API = "api.smith.langchain.com"


def known_project() -> Project | None:
    """From the settings or an earlier look-up, without asking LangSmith."""
    return _configured() or Project.objects.filter(address=_address()).first()


def look_up_project(api: Api) -> Project:
    """Makes the project if LangSmith has none of that name."""
    if project := _configured():
        return project
    project = known_project()
    if project and project.checked_at > timezone.now() - RECHECK_AFTER:
        return project
    found = _find_or_create(api)
    return Project.objects.update_or_create(
        address=_address(),
        defaults={
            "project_id": UUID(found["id"]),
            "workspace_id": _workspace_id() or UUID(found["tenant_id"]),
        },
    )[0]


def find_project(api: Api, name: str) -> Json | None:
    return next(iter(api.request("GET", "/sessions", name=name, limit=1)), None)


def project_url(workspace_id: UUID, project_id: UUID) -> str:
    return f"{web_address(settings.LANGSMITH_ENDPOINT)}/o/{workspace_id}/projects/p/{project_id}"


def run_url(workspace_id: UUID, project_id: UUID, run_id: UUID) -> str:
    return f"{project_url(workspace_id, project_id)}/r/{run_id}"


def web_address(endpoint: str) -> str:
    """Where people see what is sent to this API."""
    url = urlsplit(endpoint)
    host = url.netloc.rpartition("@")[2]
    if host == HOSTED_API or host.endswith(f".{HOSTED_API}"):
        return f"https://{host.removesuffix(HOSTED_API)}smith.langchain.com"
    return f"{url.scheme}://{host}{url.path.removesuffix('/api/v1').removesuffix('/api')}"


def _find_or_create(api: Api) -> Json:
    if settings.LANGSMITH_PROJECT_ID:
        return dict(api.request("GET", f"/sessions/{settings.LANGSMITH_PROJECT_ID}"))
    name = settings.LANGSMITH_PROJECT
    if found := find_project(api, name):
        return found
    with unless_already_there():
        return dict(api.request("POST", "/sessions", json={"name": name}, upsert="true"))
    return dict(api.request("GET", "/sessions", name=name, limit=1)[0])


def _configured() -> Project | None:
    project_id, workspace_id = settings.LANGSMITH_PROJECT_ID, _workspace_id()
    if project_id and workspace_id:
        return Project(project_id=project_id, workspace_id=workspace_id)
    return None


def _workspace_id() -> UUID | None:
    # The id after /o/ in a link is the workspace's, though often taken for the organisation's.
    workspace_id: UUID | None = settings.LANGSMITH_WORKSPACE_ID or settings.LANGSMITH_ORG_ID
    return workspace_id


def _address() -> str:
    project = settings.LANGSMITH_PROJECT_ID or settings.LANGSMITH_PROJECT
    return f"{settings.LANGSMITH_ENDPOINT} {_workspace_id() or '-'} {project}"
