"""The requests of the protocol. A field that none of these has is kept aside, and warned of."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from jobs.errors import InvalidInput
from jobs.graphs.server_config import Minutes
from jobs.lib.json_input import MOST_CONTAINED, check_filter, check_length, parse_json
from jobs.lib.jsonable import to_jsonable

Object = dict[str, Any]
YEAR_SECONDS = 365 * 24 * 3600
# Each thread is compared with each pattern of a filter.
MOST_PATTERNS = 100
MOST_IDS = 10_000
# As the context of a validation. What an `auth` handler adds does not count against the client.
FROM_CLIENT = "from a client"


@contextmanager
def _as_fault() -> Iterator[None]:
    """Pydantic adds the field's path only to a `ValueError`."""
    try:
        yield
    except InvalidInput as error:
        raise ValueError(error.message) from None


@_as_fault()
def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    items = parse_json(value.encode(), subject="It") if value.startswith("[") else value.split(",")
    check_length(items)
    return to_jsonable(items)


def _in_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError("The date is out of range.") from None


Listed = BeforeValidator(_as_list)
Names = Annotated[list[str], Listed]
Moment = Annotated[datetime, AfterValidator(_in_utc)]
# Objects that metadata may contain. An empty one would match every thread.
Patterns = Annotated[
    list[Annotated[Object, Field(min_length=1)]],
    Field(min_length=1, max_length=MOST_PATTERNS),
    BeforeValidator(lambda given: [given] if isinstance(given, dict) else given),
]
Offset = Annotated[int, Field(ge=0, le=10**9)]
Limit = Annotated[int, Field(ge=1, le=1000)]
StreamMode = Literal[
    "values",
    "updates",
    "custom",
    "tasks",
    "checkpoints",
    "debug",
    "events",
    "messages",
    "messages-tuple",
    "tools",
    "lifecycle",
]
StreamModes = Annotated[list[StreamMode], Listed]
CancelAction = Literal["interrupt", "rollback"]
OnCompletion = Literal["delete", "keep"]
IfExists = Literal["raise", "do_nothing"]


class Body(BaseModel):
    model_config = ConfigDict(extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _leave_out_nulls(cls, data: Any) -> Any:
        """The SDKs send null for what was not given."""
        return {k: v for k, v in data.items() if v is not None} if isinstance(data, dict) else data

    @field_validator("*", mode="before")
    @classmethod
    def _within_limits(cls, value: Any, info: ValidationInfo) -> Any:
        if info.context == FROM_CLIENT:
            with _as_fault():
                cls.check_size(str(info.field_name), value)
        return value

    @classmethod
    def check_size(cls, name: str, value: Any) -> None:
        """A field that takes anything is the graph's, and only the body's own limits bound it."""
        if isinstance(value, list) and cls.model_fields[name].annotation is not Any:
            check_length(value)

    def given(self, *names: str) -> Object:
        """As JSON: those of these fields, or of all known ones, that the request had."""
        wanted = self.model_fields_set & set(names or type(self).model_fields)
        values = {name: getattr(self, name) for name in wanted}
        return {k: _plain(v) for k, v in values.items()}

    def in_effect(self) -> Object:
        """What the request had, and the defaults that stand for the rest."""
        known = {name: getattr(self, name) for name in type(self).model_fields}
        return {k: _plain(v) for k, v in known.items() if v not in (None, "")} | self.given()


def _plain(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], Body):
        return [each.given() for each in value]
    return value.given() if isinstance(value, Body) else value


class Filters(Body):
    """Picks rows. An unknown field is refused, as without it the request would reach more."""

    @classmethod
    def check_size(cls, name: str, value: Any) -> None:
        if name == "ids":  # An index answers these.
            check_length(value, MOST_IDS)
        elif name == "filter":  # The store compares a list as a whole.
            check_filter(value)
        else:
            check_filter(value, MOST_CONTAINED)


class Page(Filters):
    limit: Limit = 10
    offset: Offset = 0
    select: Names | None = None


class Sorted(Page):
    sort_order: Literal["asc", "desc"] = "desc"

    def order(self, *columns: str) -> list[str]:
        sign = "-" if self.sort_order == "desc" else ""
        return [sign + column for column in (*columns, "pk")]


class Config(Body):
    configurable: Object = {}
    tags: list[str] = []
    metadata: Object = {}
    recursion_limit: int | None = Field(default=None, ge=1, le=10**9)
    max_concurrency: int | None = Field(default=None, ge=1, le=10**6)
    run_name: str = ""


class Checkpoint(Body):
    thread_id: str = ""
    checkpoint_id: str = ""
    checkpoint_ns: str = ""
    checkpoint_map: dict[str, str] = {}

    @property
    def place(self) -> Object:
        return {name: each for name, each in self.given().items() if each and name != "thread_id"}


class Send(Body):
    node: str
    input: Any = None
    arg: Any = None


class Command(Body):
    resume: Any = None
    update: Object | list[tuple[str, Any]] | None = None
    goto: str | Send | list[str | Send] | None = None

    @classmethod
    def check_size(cls, name: str, value: Any) -> None:
        if name != "resume":  # Each key of an update is a write of its own.
            check_length(value)

    def given(self, *names: str) -> Object:
        dumped = self.model_dump(
            mode="json", include={"resume", "update", "goto"}, exclude_unset=True
        )
        return {name: each for name, each in dumped.items() if each or name == "resume"}


# Assistants


class AssistantFields(Body):
    graph_id: str = ""
    name: str = Field(default="", max_length=1000)
    description: str = ""
    config: Config = Config()
    context: Object = {}
    metadata: Object = {}


class NewAssistant(AssistantFields):
    graph_id: str
    assistant_id: UUID | None = None
    if_exists: IfExists = "raise"


class AssistantSearch(Sorted):
    metadata: Object = {}
    graph_id: str = ""
    name: str = ""
    sort_by: Literal["assistant_id", "graph_id", "name", "created_at", "updated_at"] = "created_at"


class VersionSearch(Page):
    metadata: Object = {}


class VersionChoice(Body):
    version: int = Field(ge=1, le=10**9)
    metadata: Object = {}


class AssistantDeletion(Body):
    delete_threads: bool = False


class GraphQuery(Body):
    xray: Annotated[int | bool, Field(union_mode="left_to_right")] = False
    recurse: bool = False


# Threads


class ThreadTTL(Body):
    ttl: Minutes
    strategy: Literal["delete", "keep_latest"] = "delete"


class Update(Body):
    values: Any = None
    command: Command | None = None
    as_node: str


class Superstep(Body):
    updates: list[Update] = Field(min_length=1)


class ThreadChange(Body):
    metadata: Object = {}
    ttl: ThreadTTL | None = None


class NewThread(ThreadChange):
    thread_id: UUID | None = None
    if_exists: IfExists = "raise"
    supersteps: list[Superstep] = []


class ThreadQuery(Body):
    include: Annotated[list[Literal["ttl"]], Listed] = []


class ThreadSearch(Sorted):
    metadata: Object = {}
    values: Object = {}
    metadata_any: Patterns | None = None
    exclude_metadata: Patterns | None = None
    ids: list[UUID] | None = None
    created_after: Moment | None = None
    created_before: Moment | None = None
    state_updated_after: Moment | None = None
    state_updated_before: Moment | None = None
    status: Literal["idle", "busy", "interrupted", "error"] | None = None
    extract: dict[str, str] = Field(default={}, max_length=10)
    sort_by: Literal["thread_id", "status", "created_at", "updated_at", "state_updated_at"] = (
        "updated_at"
    )

    @property
    def shows_values(self) -> bool:
        picks_values = any(name.startswith("values") for name in self.select or ())
        return bool(not self.select or self.extract or picks_values)


class Pruning(Body):
    thread_ids: list[UUID]
    strategy: Literal["delete", "keep_latest"] = "delete"


class StateQuery(Body):
    checkpoint: Checkpoint = Checkpoint()
    subgraphs: bool = False
    select: Names | None = None


class StateEdit(Body):
    values: Any = None
    as_node: str | None = None
    checkpoint: Checkpoint = Checkpoint()
    checkpoint_id: str = ""


def _checkpoint_id_of(before: Any) -> Any:
    """An id, a checkpoint, or a config that holds one."""
    if not isinstance(before, dict):
        return before
    named = before.get("configurable", before)
    return named.get("checkpoint_id") or "" if isinstance(named, dict) else named


class HistoryQuery(Filters):
    limit: Limit = 10
    before: Annotated[str, BeforeValidator(_checkpoint_id_of)] = ""
    metadata: Object = {}
    checkpoint: Checkpoint = Checkpoint()
    select: Names | None = None


class ThreadStreamQuery(Body):
    stream_mode: Annotated[list[Literal["run_modes", "lifecycle", "state_update"]], Listed] = [
        "run_modes"
    ]
    stream_modes: str = ""  # The JavaScript SDK repeats the modes under this name.


# Runs and crons


class RunFields(Body):
    input: Any = None
    config: Config = Config()
    context: Object = {}
    metadata: Object = {}
    interrupt_before: Literal["*"] | list[str] = []
    interrupt_after: Literal["*"] | list[str] = []
    webhook: str = Field(default="", max_length=4000)
    multitask_strategy: Literal["enqueue", "reject", "interrupt", "rollback"] = "enqueue"
    stream_mode: StreamModes = []
    stream_subgraphs: bool = False
    # Every stream can be resumed, and every step is stored before the next: no run gets less.
    stream_resumable: bool = False
    durability: Literal["sync", "async", "exit"] = "sync"
    checkpoint_during: bool = True


class NewRun(RunFields):
    assistant_id: str
    command: Command | None = None
    checkpoint: Checkpoint | None = None
    checkpoint_id: str = ""
    strict_resume: bool = False
    if_not_exists: Literal["create", "reject"] = "reject"
    on_completion: OnCompletion = "delete"
    on_disconnect: Literal["cancel", "continue"] = "continue"
    after_seconds: float = Field(default=0, ge=0, le=YEAR_SECONDS)


class BatchRun(NewRun):
    thread_id: str | None = None


class RunSearch(Page):
    status: Literal["pending", "running", "success", "error", "timeout", "interrupted"] | None = (
        None
    )


class Cancellation(Body):
    action: CancelAction = "interrupt"
    wait: bool = False  # A run has ended by the time of the reply, whether asked or not.


class BulkCancellation(Filters):
    thread_id: str = ""
    run_ids: list[UUID] = []
    status: Literal["pending", "running", "all"] | None = None


class JoinQuery(Body):
    cancel_on_disconnect: bool = False
    stream_mode: StreamModes = []


class JoinStreamQuery(JoinQuery):
    checkpoint_id: str = ""


class CronChange(RunFields):
    schedule: str = Field(default="", max_length=200)
    timezone: str = Field(default="", max_length=64)
    end_time: Moment | None = None
    enabled: bool = True
    on_run_completed: OnCompletion = "delete"


class NewCron(CronChange):
    assistant_id: str
    schedule: str = Field(max_length=200)


class CronSearch(Sorted):
    assistant_id: str | UUID = ""
    thread_id: UUID | None = None
    enabled: bool | None = None
    metadata: Object = {}
    sort_by: Literal[
        "cron_id",
        "assistant_id",
        "thread_id",
        "created_at",
        "updated_at",
        "next_run_date",
        "end_time",
    ] = "created_at"


# The store


class ItemAddress(Body):
    namespace: list[str] = []
    key: str


class ItemQuery(Body):
    namespace: str = ""
    key: str
    refresh_ttl: bool | None = None


class NewItem(ItemAddress):
    value: Object
    index: Literal[False] | list[str] | None = None
    ttl: Minutes | None = None


class ItemSearch(Filters):
    namespace_prefix: list[str] = []
    filter: Object | None = None
    query: str | None = None
    limit: Limit = 10
    offset: Offset = 0
    refresh_ttl: bool | None = None


class NamespaceSearch(Filters):
    prefix: list[str] = []
    suffix: list[str] = []
    max_depth: int | None = Field(default=None, ge=1)
    limit: Limit = 100
    offset: Offset = 0
