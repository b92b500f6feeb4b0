"""Any list of the admin, or any other rows, as CSV."""

import csv
import html
import io
import json
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from tempfile import SpooledTemporaryFile
from typing import Any

from django.contrib import admin
from django.contrib.admin.utils import get_fields_from_path, label_for_field, lookup_field
from django.db.models import QuerySet
from django.db.models.constants import LOOKUP_SEP
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.html import strip_tags
from django.utils.safestring import SafeData
from django.utils.text import slugify

from jobs.files.cells import as_text
from jobs.long_replies import PART_BYTES, long_reply
from jobs.models.large_values import each_remaining, sparingly

ROWS_PER_CHUNK = 500
CHARS_PER_CHUNK = 256 * 1024
_CSV = "text/csv; charset=utf-8"
_BYTE_ORDER_MARK = "\ufeff"  # Tells Excel that this is UTF-8.


class Exact(str):
    """Text that must come back from a spreadsheet unchanged, though it looks like a number."""


class _Dialect(csv.excel):
    # Some spreadsheets also split at semicolons and tabs, unless these are inside quotes.
    quoting = csv.QUOTE_ALL


@admin.action(description="Export as CSV", permissions=["view"])
def export_csv(
    model_admin: admin.ModelAdmin, request: HttpRequest, queryset: QuerySet[Any]
) -> HttpResponseBase:
    """The columns are the admin's `csv_columns`, or else those that its list shows."""
    columns = getattr(model_admin, "csv_columns", None) or model_admin.get_list_display(request)

    def rows() -> Iterator[list[Any]]:
        yield [_label(name, model_admin) for name in columns]
        yield from each_remaining(cells, _without_cursor(queryset))

    def cells(row: Any) -> list[Any]:
        return [lookup_field(name, row, model_admin)[2] for name in columns]

    return long_csv(request, slugify(str(model_admin.opts.verbose_name_plural)), rows())


def _without_cursor(rows: QuerySet[Any]) -> Iterator[Any]:
    """The keys are put aside first, so that no connection waits for the client."""
    keys = rows.values_list("pk", flat=True).iterator(ROWS_PER_CHUNK)
    with SpooledTemporaryFile(PART_BYTES, "w+") as batches:
        while batch := list(islice(keys, ROWS_PER_CHUNK)):
            print(json.dumps(batch, default=str), file=batches)
        batches.seek(0)
        for line in batches:
            yield from sparingly(rows.filter(pk__in=json.loads(line)), ROWS_PER_CHUNK)


def csv_response(name: str, rows: Iterable[Iterable[object]]) -> HttpResponse:
    return HttpResponse(_chunks(rows), _CSV, headers=_headers(name))


def long_csv(request: HttpRequest, name: str, rows: Iterable[Iterable[object]]) -> HttpResponseBase:
    return long_reply(request, _chunks(rows), _CSV, **_headers(name))


def _chunks(rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    text = io.StringIO()
    text.write(_BYTE_ORDER_MARK)
    for row in rows:
        csv.writer(text, _Dialect).writerow(map(cell, row))
        if text.tell() >= CHARS_PER_CHUNK:
            data, text = text.getvalue().encode(), io.StringIO()
            yield from (
                data[at : at + CHARS_PER_CHUNK] for at in range(0, len(data), CHARS_PER_CHUNK)
            )
    yield text.getvalue().encode()


def _label(name: Any, model_admin: admin.ModelAdmin) -> str:
    """Django's label for `job__graph` is "Job  graph"."""
    if isinstance(name, str) and LOOKUP_SEP in name:
        *path, field = get_fields_from_path(model_admin.model, name)
        return f"{path[0].name.capitalize()} {field.verbose_name}"
    return str(label_for_field(name, model_admin.model, model_admin))


def _headers(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}.csv"'}


def cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if value is None:
        return ""
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    if isinstance(value, int | float):
        return str(value)
    if isinstance(value, SafeData):
        value = html.unescape(strip_tags(str(value)))
    text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
    return as_text(text, exact=isinstance(value, Exact))
