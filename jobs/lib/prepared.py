"""Queries that every job makes, which take Django and PostgreSQL longer to plan than to run."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cache, wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

from django.contrib.postgres.fields import ArrayField
from django.core.signals import setting_changed
from django.db import DEFAULT_DB_ALIAS, connections
from django.db.models import Expression, Field, Model, QuerySet
from django.db.models.expressions import DatabaseDefault
from django.db.models.signals import pre_save
from django_prometheus.db.common import ExportingCursorWrapper
from psycopg import RawCursor

P = ParamSpec("P")
Row = TypeVar("Row")
Column: TypeAlias = "Field[Any, Any]"

# Django's own kind of cursor puts the values in the text, and so cannot prepare it.
_Cursor = ExportingCursorWrapper(RawCursor, DEFAULT_DB_ALIAS, "postgresql")


def prepared(build: Callable[P, QuerySet[Any, Row]]) -> Callable[P, list[Row]]:
    """Turns a function that builds a queryset into one that returns its rows.

    `build` is called once, with an expression in place of each argument that is not None. So it
    may only hand its arguments to look-ups, and must read nothing that changes, such as the time.
    One plan serves all values, so it suits no filter by which one value can match most rows.
    """

    @cache
    def statement(*is_none: bool) -> _Statement:
        arguments: Any = [None if none else _Argument(at) for at, none in enumerate(is_none)]
        return _Statement(build(*arguments))  # type: ignore[call-arg]

    @wraps(build)
    def rows(*values: Any) -> list[Row]:
        return statement(*(value is None for value in values)).rows(values)

    setting_changed.connect(lambda **_: statement.cache_clear(), weak=False)
    return rows  # type: ignore[return-value]


def execute_prepared(sql: str, values: Sequence[Any]) -> list[Any]:
    """On Django's connection. `sql` names the values as $1, $2 and so on, and returns rows."""
    connection = connections[DEFAULT_DB_ALIAS]
    with connection.cursor() as cursor:
        cursor.cursor = _Cursor(connection.connection)
        cursor.execute(sql, values)
        return list(cursor.fetchall())


def insert_prepared(row: Model) -> None:
    """As `save(force_insert=True)`, but with no `post_save`. It learns no generated value."""
    pre_save.send(type(row), instance=row, raw=False, using=DEFAULT_DB_ALIAS, update_fields=None)
    values = {
        field: value
        for field in row._meta.concrete_fields
        if field is not row._meta.auto_field
        and not isinstance(value := field.pre_save(row, True), DatabaseDefault)
    }
    execute_prepared(_insert_of(type(row), tuple(values)), _for_database(values))
    row._state.adding, row._state.db = False, DEFAULT_DB_ALIAS


def update_prepared(row: Model, **changes: Any) -> None:
    """Sets these fields of a row that the caller has locked, and saves them with no signal."""
    values = {}
    for name, value in changes.items():
        setattr(row, name, value)
        field: Any = row._meta.get_field(name)
        values[field] = field.pre_save(row, False)
    execute_prepared(_update_of(type(row), tuple(values)), [*_for_database(values), row.pk])


@cache
def _insert_of(model: type[Model], fields: tuple[Column, ...]) -> str:
    columns, places = _columns_and_places(fields)
    return f'INSERT INTO "{model._meta.db_table}" ({columns}) VALUES ({places}) RETURNING 1'


@cache
def _update_of(model: type[Model], fields: tuple[Column, ...]) -> str:
    columns, places = _columns_and_places(fields)
    key = f'"{model._meta.pk.column}" = ${len(fields) + 1}'
    return (
        f'UPDATE "{model._meta.db_table}" SET ({columns}) = ROW({places}) WHERE {key} RETURNING 1'
    )


def _columns_and_places(fields: Sequence[Column]) -> tuple[str, str]:
    connection = connections[DEFAULT_DB_ALIAS]
    casts = (f"::{f.db_type(connection)}" if isinstance(f, ArrayField) else "" for f in fields)
    places = ", ".join(f"${place}{cast}" for place, cast in enumerate(casts, 1))
    return ", ".join(f'"{field.column}"' for field in fields), places


def _for_database(values: Mapping[Column, Any]) -> list[Any]:
    connection = connections[DEFAULT_DB_ALIAS]
    return [field.get_db_prep_save(value, connection) for field, value in values.items()]


class _Argument(Expression):
    def __init__(self, place: int) -> None:
        super().__init__(Field())
        self.place = place

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, Any]:
        return "%s", (self,)


class _Statement:
    def __init__(self, queryset: QuerySet[Any, Any]) -> None:
        self._queryset = queryset
        self._compiler: Any = queryset.query.get_compiler(DEFAULT_DB_ALIAS)
        sql, parameters = self._compiler.as_sql()
        converters = self._compiler.get_converters([each[0] for each in self._compiler.select])
        self._compiler.get_converters = lambda expressions: converters
        self._places: list[int] = []
        self._sql = sql % tuple(map(self._as_text, parameters))

    def _as_text(self, parameter: Any) -> str:
        if isinstance(parameter, _Argument):
            self._places.append(parameter.place)
            return f"${len(self._places)}"
        # In the text, or a plan that serves every call could use no partial index.
        return str(self._compiler.connection.ops.compose_sql("%s", [parameter]))

    def rows(self, values: tuple[Any, ...]) -> list[Any]:
        if not (found := execute_prepared(self._sql, [values[place] for place in self._places])):
            return []
        # The queryset makes its objects as usual, from a compiler that has the rows already.
        queryset: Any = self._queryset.all()
        compiler = copy(self._compiler)
        compiler.connection = connections[DEFAULT_DB_ALIAS]
        compiler.execute_sql = lambda *args, **kwargs: [found]
        queryset.query.get_compiler = lambda *args, **kwargs: compiler
        return list(queryset)
