"""Shows the filters in a page's address, and lets people add and remove them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC
from functools import wraps
from typing import Any

from django.http import HttpRequest, HttpResponseRedirect, QueryDict
from django.utils.dateparse import parse_datetime
from django_filters import MultipleChoiceFilter

from jobs.console.lists import CURSOR
from jobs.search.filters import JobFilter, is_applied
from jobs.search.terms import METADATA

# What the form offers. The address takes every filter.
ADDABLE = ("tag", "metadata", "owner", "app_user", "error", "release", "node", "tool", "model")
# Where one of these is given twice, only the last value applies.
SINGLE_VALUED = {
    name
    for name, each in JobFilter.base_filters.items()
    if not isinstance(each, MultipleChoiceFilter)
}


@dataclass(frozen=True)
class Chip:
    name: str
    value: str
    remove_url: str


class FilterBar:
    """For templates/console/filter_bar.html."""

    addable = ADDABLE

    def __init__(
        self, query: QueryDict, *, shown_elsewhere: Collection[str], dated_by: str = "created"
    ) -> None:
        self.dated_by, dates = (
            dated_by,
            {side: f"{dated_by}_{side}" for side in ("after", "before")},
        )
        self.error, self.is_complete, self.is_limited = "", True, False
        pairs = [(name, value) for name, value in _pairs(query) if name != CURSOR]
        own = [(name, value) for name, value in pairs if name not in shown_elsewhere]
        self.ignored = sorted({name[:100] for name, value in own if not is_applied(name, value)})
        self.chips = [
            Chip(*pair, address([each for each in pairs if each != pair]))
            for pair in own
            if is_applied(*pair)
        ]
        self.kept = [(name, value) for name, value in pairs if name not in dates.values()]
        self.dates = {side: _as_utc_input(query.get(name, "")) for side, name in dates.items()}


def address(pairs: list[tuple[str, str]]) -> str:
    query = QueryDict(mutable=True)
    for name, value in pairs:
        query.appendlist(name, value)
    return f"?{query.urlencode(safe=':')}"


def adds_filters(view: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps a page's address to the filters that apply, so that every chip is true.

    The bar's form becomes a plain address, such as `?metadata.customer=acme`.
    """

    @wraps(view)
    def redirecting(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        given = _pairs(request.GET)
        kept = _without_replaced(_with_added(request.GET) if "add_filter" in request.GET else given)
        if kept == given or request.method != "GET":
            return view(request, *args, **kwargs)
        return HttpResponseRedirect(request.path + address(kept))

    return redirecting


def _with_added(submitted: QueryDict) -> list[tuple[str, str]]:
    query = submitted.copy()
    name, value = query.pop("add_filter")[-1], query.pop("add_value", [""])[-1].strip()
    if name == "metadata" and value:
        key, _, value = value.partition("=")
        # With no value it stays `metadata`, which the page then names as not understood.
        name, value = (METADATA + key.strip(), value.strip()) if value else (name, key)
    return [pair for pair in [*_pairs(query), (name, value)] if pair[1] or is_applied(*pair)]


def _without_replaced(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """A second owner replaces the first, and the menu's `status__exact` replaces `status`."""
    last = dict(pairs)
    return [
        (name, value)
        for name, value in dict.fromkeys(pairs)
        if f"{name}__exact" not in last and (name not in SINGLE_VALUED or value == last[name])
    ]


def _pairs(query: QueryDict) -> list[tuple[str, str]]:
    return [(name, value) for name, values in query.lists() for value in values]


def _as_utc_input(text: str) -> str:
    """The same moment for a datetime-local input, which takes no offset. Empty if it is none."""
    try:
        if not (moment := parse_datetime(text.strip())):
            return ""
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return ""
    return moment.replace(tzinfo=None).isoformat(timespec="seconds")
