"""Reads a .env file with python-dotenv, and notes the line that each value came from."""

import io
import os
import re
from collections import ChainMap
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from django.core.exceptions import ImproperlyConfigured
from dotenv.parser import Binding, parse_stream
from dotenv.variables import Variable, parse_variables

from jobs.errors import InvalidInput
from jobs.files.text import read_text

MAX_FILE_BYTES = 256 * 1024
# Linux starts no process that has a variable of over 128 KiB.
MAX_VALUE_BYTES = 100_000

_OWN_NAME = r"\b((?:AGENTOPS|LANGSMITH|LANGCHAIN_HIDE)_[A-Z_]+|DATABASE_URL|REDIS_URL)"


@dataclass
class EnvFile:
    values: dict[str, str] = field(default_factory=dict)
    # By name, such as ".env, line 3".
    places: dict[str, str] = field(default_factory=dict)
    # By name: all that stands after the "=", with its quotes and its comment.
    typed: dict[str, str] = field(default_factory=dict)
    # They never quote a value, which may be a secret.
    warnings: list[str] = field(default_factory=list)


def read_env_file(path: Path, *, overriding: Collection[str] = ()) -> EnvFile:
    """In `${NAME}` the environment's value comes first, but for the names in `overriding`."""
    file = EnvFile()
    overrides: dict[str, str] = {}
    known = ChainMap(overrides, os.environ, file.values)
    for place, (name, value, (typed, _), is_error) in _statements(path):
        if name is None and not is_error:  # a comment
            continue
        if name is None or value is None or re.search(r"[=\s]", name):
            _refuse_lost_setting(re.search(_OWN_NAME, typed), place)
            file.warnings.append(f"{place}: this is not NAME=value, and was skipped.")
            continue
        _refuse_lost_setting(re.search(rf"\n(?:export)? *{_OWN_NAME} *=", value), place)
        atoms = list(parse_variables(value))
        unset = {a.name for a in atoms if isinstance(a, Variable) and a.default is None}
        if any(other not in known for other in unset - {name}):
            file.warnings.append(f"{place}: {name} refers to a variable that is not set.")
        value = _joined(name, [atom.resolve(known) for atom in atoms], place)
        file.values[name], file.places[name] = value, place
        file.typed[name] = typed.partition("=")[2]
        if name in overriding and value:
            overrides[name] = value
    return file


def _statements(path: Path) -> Iterator[tuple[str, Binding]]:
    try:
        text = read_text(path, limit=MAX_FILE_BYTES)
    except InvalidInput as error:
        raise ImproperlyConfigured(error.message) from None
    for binding in parse_stream(io.StringIO(text)):
        # python-dotenv counts from the empty lines above a statement.
        source, line = binding.original
        line += source.removesuffix(source.lstrip()).count("\n")
        yield f"{path}, line {line}", binding


def _refuse_lost_setting(found: re.Match[str] | None, place: str) -> None:
    """A mistyped line or an open quote must not leave a privacy switch off."""
    if found:
        raise ImproperlyConfigured(
            f"{place}: cannot read {found[1]}. Write NAME=value, and close any quote."
        )


def _joined(name: str, parts: list[str], place: str) -> str:
    """The value, if the environment can hold it."""
    size = 0
    for part in (name, *parts):
        try:
            size += len(os.fsencode(part))
        except UnicodeEncodeError:
            raise ImproperlyConfigured(
                f"{place} has a character that this locale lacks. Set PYTHONUTF8=1."
            ) from None
        if size > MAX_VALUE_BYTES:
            raise ImproperlyConfigured(f"{place}: the value is over {MAX_VALUE_BYTES:,} bytes.")
    return "".join(parts)
