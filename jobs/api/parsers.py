import json
from collections.abc import Mapping
from typing import IO, Any, NoReturn

from rest_framework.exceptions import ParseError
from rest_framework.parsers import JSONParser

MAX_JSON_DEPTH = 64


class BoundedJSONParser(JSONParser):
    """Refuses nesting that would exhaust the stack of whatever reads the value next."""

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        too_deep = ParseError(f"JSON may be nested {MAX_JSON_DEPTH} levels deep at most.")
        try:
            # Given bytes, json finds the encoding, and copes with a byte-order mark.
            value = json.loads(stream.read(), parse_constant=_refuse_constant)
        except RecursionError:
            raise too_deep from None
        except ValueError as error:
            raise ParseError(f"The body is not valid JSON: {error}") from error
        if _is_deeper(value, MAX_JSON_DEPTH):
            raise too_deep
        return value


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in inner)
