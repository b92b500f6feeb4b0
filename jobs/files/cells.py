"""The headers and cells of users' spreadsheets."""

import ast
import json
import re
from typing import Any

from jobs.errors import InvalidInput
from jobs.lib.json_input import MAX_JSON_DEPTH, TOO_DEEP, check_storable
from jobs.lib.jsonable import to_jsonable

# Python's parser takes several hundred times the memory of its text.
_LONGEST_PYTHON_LITERAL = 1_000_000


def column_name(header: str) -> str:
    """`Expected Output` and `expected-output` are `expected_output`."""
    return re.sub(r"[\s-]+", "_", header.strip().lower())


def bare_name(header: str) -> str:
    """For comparing names: `Expected Output` and `expectedOutput` are `expectedoutput`."""
    return re.sub(r"[\W_]+", "", header.casefold())


def decode_cell(value: Any) -> Any:
    """A cell may hold a list or an object: as JSON, or as pandas writes them."""
    if not isinstance(value, str) or not value.startswith(("{", "[")):
        return value
    try:
        decoded = json.loads(value, strict=False)  # A cell may well hold a line break.
    except RecursionError:
        raise InvalidInput(TOO_DEEP) from None
    except ValueError:
        if len(value) > _LONGEST_PYTHON_LITERAL:
            return value
        try:
            decoded = ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return value
    check_storable(decoded, MAX_JSON_DEPTH - 1)
    return to_jsonable(decoded)
