"""Shows the filters in a page's address, and lets people add and remove them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import wraps
from typing import Any

from django.http import HttpRequest, HttpResponseRedirect, QueryDict

from jobs.console.lists import CURSOR
from jobs.search.filters import METADATA, is_applied

DATES = ("created_after", "created_before")
# What the form offers. The address takes every filter.
ADDABLE = ("tag", "metadata", "owner", "app_user", "error", "release", "node", "tool", "model")


@dataclass(frozen=True)
class Chip:
    name: str
    value: str
    remove_url: str


class FilterBar:
    """For templates/console/filter_bar.html."""

    addable = ADDABLE

    def __init__(self, query: QueryDict, *, shown_elsewhere: Collection[str]) -> None:
        self.error, self.is_complete, self.is_limited = "", True, False
        pairs = [(n, v) for n, values in query.lists() for v in values if n != CURSOR]
        own = [(name, value) for name, value in pairs if name not in shown_elsewhere]
        self.ignored = sorted({name[:100] for name, value in own if not is_applied(name, value)})
        self.chips = [
            Chip(*pair, address([each for each in pairs if each != pair]))
            for pair in own
            if is_applied(*pair)
        ]
        self.kept = [(name, value) for name, value in pairs if name not in DATES]
        self.dates = {name: query.get(name, "")[:16].replace(" ", "T") for name in DATES}
        for name, value in self.dates.items():
            if len(value) == len("2026-01-31"):
                self.dates[name] += "T00:00"


def address(pairs: list[tuple[str, str]]) -> str:
    query = QueryDict(mutable=True)
    for name, value in pairs:
        query.appendlist(name, value)
    return f"?{query.urlencode(safe=':')}"


def adds_filters(view: Callable[..., Any]) -> Callable[..., Any]:
    """Turns the bar's form into a plain address, such as `?metadata.customer=acme`."""

    @wraps(view)
    def redirecting(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if "add_filter" not in request.GET:
            return view(request, *args, **kwargs)
        query = request.GET.copy()
        name, value = query.pop("add_filter")[-1], query.pop("add_value", [""])[-1].strip()
        if name == "metadata" and value:
            key, _, value = value.partition("=")
            # With no value it stays `metadata`, which the page then names as not understood.
            name, value = (METADATA + key.strip(), value.strip()) if value else (name, key)
        pairs = [(each, given) for each, values in query.lists() for given in values]
        kept = [
            pair for pair in dict.fromkeys([*pairs, (name, value)]) if pair[1] or is_applied(*pair)
        ]
        return HttpResponseRedirect(request.path + address(kept))

    return redirecting
