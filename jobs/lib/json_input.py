"""Reads JSON that a user sent, and holds it to the limits that every API shares."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any, NoReturn

from django.conf import settings

from jobs.errors import InvalidInput

MAX_JSON_DEPTH = 64
TOO_DEEP = f"JSON may be nested {MAX_JSON_DEPTH} levels deep at most."
TOO_LARGE = "a number is too large to store. Put quotes around it."
_MAX_INTEGER_BITS = 4095
# A value takes two bytes to send, and a hundred times that to hold and to check.
MOST_VALUES = 500_000
# Of a list that the server itself goes through. A graph's input is not one.
MOST_ITEMS = 1000
# Each stored row is compared with all of a filter.
MOST_FILTER_VALUES, MOST_FILTER_CHARS = 1000, 100_000
# Where a filter's list need only be contained, each of its items is compared with each stored one.
MOST_CONTAINED = 20
_STRING = re.compile(r'"[^"]*"?')


def parse_json(data: bytes, *, subject: str) -> Any:
    """Refuses nesting that would exhaust the stack of whatever reads the value next."""
    too_deep = InvalidInput(TOO_DEEP)
    try:
        text = data.decode(json.detect_encoding(data), "surrogatepass")
        if _has_too_many_values(text):
            raise InvalidInput(f"JSON may hold {MOST_VALUES:,} values at most.")
        value = json.loads(text, parse_constant=_refuse_constant)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InvalidInput(f"{subject} is not valid JSON: {error}") from error
    if _is_deeper(value, MAX_JSON_DEPTH):
        raise too_deep
    return value


def check_storable(value: Any, levels: int = MAX_JSON_DEPTH) -> None:
    """Refuses what `to_jsonable` would replace, and nesting that the API would refuse."""
    if isinstance(value, dict | list | tuple):
        if levels == 0:
            raise InvalidInput(TOO_DEEP)
        for item in value.values() if isinstance(value, dict) else value:
            if not isinstance(item, str):
                check_storable(item, levels - 1)
    elif (isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS) or (
        isinstance(value, float) and math.isinf(value)
    ):
        raise InvalidInput(TOO_LARGE)


def check_length(value: Any, most: int = MOST_ITEMS) -> None:
    """Call it before the items are looked at."""
    if isinstance(value, list | dict) and len(value) > most:
        raise InvalidInput(f"It may have {most:,} items at most.")


def merged_metadata(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Merging lets it grow no larger than one body may be. If it is larger, it can still shrink."""
    merged, most = {**stored, **given}, settings.AGENTOPS_MAX_BODY_BYTES
    text = _compact(merged)
    is_too_large = len(text.encode(errors="replace")) > most or _has_too_many_values(text)
    if is_too_large and len(text) > len(_compact(stored)):
        raise InvalidInput(
            f"Merged, it may hold {most} bytes (AGENTOPS_MAX_BODY_BYTES) and {MOST_VALUES:,} "
            "values. Set the keys that you no longer need to null.",
            field="metadata",
        )
    return merged


def check_filter(value: Any, most_listed: int = MOST_FILTER_VALUES) -> None:
    """A nested key counts by its whole path, since a query spells that out for each value."""
    values, listed, chars, waiting = 0, 0, 0, [(0, value)]
    while waiting:
        path, each = waiting.pop()
        if isinstance(each, dict | list):
            if (values := values + len(each)) > MOST_FILTER_VALUES:
                raise InvalidInput(f"A filter may hold {MOST_FILTER_VALUES:,} values at most.")
            listed += len(each) if isinstance(each, list) and each is not value else 0
            if listed > most_listed:
                raise InvalidInput(f"A filter's lists may hold {most_listed} items together.")
            named = each.items() if isinstance(each, dict) else (("", item) for item in each)
            waiting += [(path + len(name), item) for name, item in named]
        else:
            chars += len(str(each))
        if (chars := chars + path) > MOST_FILTER_CHARS:
            raise InvalidInput(f"A filter may hold {MOST_FILTER_CHARS:,} characters at most.")


def _compact(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _has_too_many_values(text: str) -> bool:
    """Counted in the text, so that a refused body is never built."""
    if len(text) < 2 * MOST_VALUES or sum(map(text.count, ",[{")) < MOST_VALUES:
        return False
    bare = _STRING.sub("0", text.replace("\\\\", "").replace('\\"', ""))
    return sum(map(bare.count, ",[{")) - bare.count("[]") - bare.count("{}") >= MOST_VALUES


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")


def _is_deeper(value: Any, levels: int) -> bool:
    level = [value]
    for _ in range(levels + 1):
        inner = [each for each in level if type(each) in (dict, list)]
        if not inner:
            return False
        level = [item for each in inner for item in (each.values() if type(each) is dict else each)]
    return True
