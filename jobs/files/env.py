"""Reads a .env file as python-dotenv does, except where that would damage a value unnoticed."""

import io
import json
import os
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from django.core.exceptions import ImproperlyConfigured
from dotenv.parser import parse_stream

from jobs.files.text import decode_text

MAX_FILE_BYTES = 256 * 1024
# Linux starts no process that has a variable of over 128 KiB.
MAX_VALUE_BYTES = 100_000
# Past these, parsing would take time that grows with the square of the file's size.
MAX_STRAY_QUOTES = 100
_ENDLESS_SPACE = re.compile(r"(?<![^\S\n])[^\S\n]{1000}")

_ASSIGNMENT = re.compile(r"(?:export )?(\w+)=(.*)", re.ASCII)
_LATER_ASSIGNMENT = re.compile(r"\n(?:export )?[A-Z][A-Z0-9]*_[A-Z0-9_]*=")
_REFERENCE = re.compile(r"\$\{([^${}:]*)(?::-([^}]{0,1000}+))?\}")
_OWN_NAME = re.compile(r"(?:AGENTOPS|LANGSMITH)_\w+|DATABASE_URL|REDIS_URL")
# Values in which any character may stand. A provider's key or token has no space or backslash.
_FREE_FORM_NAME = re.compile(r"(?i)SECRET(?!_ACCESS)|PASSW|PASSPHRASE|_PASS$|_PWD$|PATTERN|REGEX")
_NUMBER_OR_SWITCH = re.compile(r"(?i)[\d.,]*|true|false|yes|no|on|off")


@dataclass
class EnvFile:
    values: dict[str, str] = field(default_factory=dict)
    # By name, such as ".env, line 3".
    places: dict[str, str] = field(default_factory=dict)
    # They never quote a value, which may be a secret.
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Statement:
    line: int
    text: str
    # Both None where python-dotenv finds no assignment.
    name: str | None
    value: str | None


def read_env_file(path: Path, *, overriding: Collection[str] = ()) -> EnvFile:
    """In `${NAME}` the environment's value comes first, but for the names in `overriding`."""
    file = EnvFile()
    overrides: dict[str, str] = {}
    known = ChainMap(overrides, os.environ, file.values)
    for statement in _statements(path):
        place = f"{path}, line {statement.line}"
        name, value, warning = _interpret(statement, known, place)
        if warning:
            file.warnings.append(f"{place}: {warning}")
        if name is None:
            continue
        try:
            size = len(f"{name}={value}".encode())
        except UnicodeEncodeError:
            raise ImproperlyConfigured(f"{place} is not UTF-8. Save the file as UTF-8.") from None
        try:
            os.fsencode(name + value)
        except UnicodeEncodeError:
            raise ImproperlyConfigured(
                f"{place} has a character that this locale lacks. Set PYTHONUTF8=1."
            ) from None
        if size > MAX_VALUE_BYTES:
            raise _too_long(place)
        file.values[name], file.places[name] = value, place
        if name in overriding and value:
            overrides[name] = value
    return file


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ImproperlyConfigured(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > MAX_FILE_BYTES:
        raise ImproperlyConfigured(f"{path} is larger than {MAX_FILE_BYTES // 1024} KiB.")
    if b"\x00" not in data and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
        # No code page is guessed: a wrong guess would change a password. Comments may be in any.
        text = data.decode(errors="surrogateescape").rstrip("\x1a")
    elif data[:8].count(0) < 2 and data[:1] not in b"\xff\xfe":
        # PowerShell's >> appends UTF-16 to a file in any encoding.
        line = data.count(b"\n", 0, data.index(0)) + 1
        raise ImproperlyConfigured(f"{path}, line {line} is not UTF-8. Save the file as UTF-8.")
    elif (decoded := decode_text(data)) is None:
        raise ImproperlyConfigured(f"{path} is not a text file.")
    else:
        text = decoded
    # Files that were joined have a byte-order mark in the middle.
    return re.sub(r"(?m)^\ufeff+", "", re.sub(r"\r\r?\n|\r", "\n", text))


def _statements(path: Path) -> Iterator[_Statement]:
    text, line, start = _text_of(path), 1, 0
    if space := _ENDLESS_SPACE.search(text):
        line += text.count("\n", 0, space.start())
        raise ImproperlyConfigured(f"{path}, line {line} has 1,000 spaces in a row.")
    for _ in range(MAX_STRAY_QUOTES + 1):
        for binding in parse_stream(io.StringIO(text[start:])):
            source = binding.original.string
            body = source.lstrip()
            blank = len(source) - len(body)
            line, start = line + source.count("\n", 0, blank), start + blank
            first, _, rest = body.partition("\n")
            if rest and (binding.error or _LATER_ASSIGNMENT.search(body)):
                # A stray quote must not swallow the settings below it.
                yield _Statement(line, first, None, None)
                line, start = line + 1, start + len(first) + 1
                break
            if binding.key and binding.value is not None and "=" not in binding.key:
                yield _Statement(line, body.removesuffix("\n"), binding.key, binding.value)
            elif binding.key or binding.error:
                yield _Statement(line, first, None, None)
            line, start = line + body.count("\n"), start + len(body)
        else:
            return
    raise ImproperlyConfigured(f"{path} has over {MAX_STRAY_QUOTES} stray quotes by line {line}.")


def _interpret(
    statement: _Statement, known: Mapping[str, str], place: str
) -> tuple[str | None, str, str]:
    """The name, the value and a warning."""
    name, value = statement.name, statement.value
    plain = _ASSIGNMENT.fullmatch(statement.text)
    if name is None or value is None:
        literal = _literal(plain[2]) if plain else ""
        is_whole = plain and (literal != plain[2] or not _OWN_NAME.match(plain[1]))
        if plain and (is_whole or "SECRET" in plain[1]):
            return plain[1], literal, _kept(plain[1], literal)
        if own := _OWN_NAME.search(statement.text):
            raise ImproperlyConfigured(
                f"{place}: cannot read {own[0]}. Write NAME=value, and close any quote."
            )
        return None, "", "this is not NAME=value, and was skipped."
    typed = statement.text.partition("=")[2].strip()
    if typed.startswith('"') and re.search("[\a\b\f\v]", value):
        # Nobody means a bell or a backspace: it is a regular expression or a Windows path.
        value = re.sub(r'\\([\\"])', r"\1", re.split(r'(?<!\\)"', typed)[1])
        return name, value, _kept(name, value)
    if plain and (literal := _literal(plain[2])) != value and _is_meant(name, typed, literal):
        return name, literal, _kept(name, literal)
    return name, *_expand(name, value, typed, known, place)


def _literal(typed: str) -> str:
    """The whole rest of the line, without its outer quotes, as earlier releases read it."""
    if quoted := re.fullmatch(r"'(.*)'", typed):
        return quoted[1]
    if quoted := re.fullmatch(r'"(.*)"', typed):
        return re.sub(r"\\([^rnt])", r"\1", quoted[1])
    return typed


def _is_meant(name: str, typed: str, literal: str) -> bool:
    """Whether what python-dotenv would cut off or unescape is part of the value."""
    is_quoted = typed.startswith(("'", '"'))
    if _REFERENCE.fullmatch(typed.split(" #")[0].strip("'\" ")):
        return False
    if name == "AGENTOPS_SECRET_KEY":
        # Any text worked as this key, and another would sign everybody out.
        return not typed.startswith("#") and bool(typed)
    if is_quoted and typed[-1] != typed[0]:
        return False
    if literal.startswith("{") and literal == literal.strip() and _is_json(literal):
        return True
    is_free_form = bool(_FREE_FORM_NAME.search(name)) and "-----BEGIN" not in literal
    if is_quoted:
        is_pattern = re.search("(?i)PATTERN|REGEX", name)
        return is_free_form and "\\" in typed and (typed[0] == "'" or not is_pattern)
    if not (comment := re.search(r"\s#(.?)", typed)):
        return False
    before, following = typed[: comment.start()].strip(), comment[1].strip()
    if not following:
        return is_free_form and "PATTERN" not in name and " " in before
    if is_free_form:
        return before.lower() not in ("true", "false")
    return following.isdigit() and not _NUMBER_OR_SWITCH.fullmatch(before)  # "Team #1"


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _expand(
    name: str, value: str, typed: str, known: Mapping[str, str], place: str
) -> tuple[str, str]:
    references = list(_REFERENCE.finditer(value))
    unset = [each[1] for each in references if each[1] not in known and each[2] is None]
    if references and not _REFERENCE.fullmatch(value):
        is_secret = _FREE_FORM_NAME.search(name)
        if typed.startswith("'") and (unset or is_secret):
            return value, ""
        may_be_secret = is_secret or re.search(r"(?i)KEY|TOKEN|_URL|_URI|DSN", name)
        if (unset and may_be_secret) or name == "AGENTOPS_SECRET_KEY":
            return value, _kept(name, value)
    if sum(len(known.get(each[1], "")) for each in references) > MAX_VALUE_BYTES:
        raise _too_long(place)
    expanded = _REFERENCE.sub(lambda each: known.get(each[1], each[2] or ""), value)
    is_notable = unset and unset != [name]
    return expanded, f"{name} refers to a variable that is not set." if is_notable else ""


def _kept(name: str, value: str) -> str:
    how = (
        f'{name}="...", with a backslash before each backslash and each double quote'
        if "\\" in value or "'" in value
        else f"{name}='...'"
    )
    return (
        f"{name} was taken as it is written, which python-dotenv would not do. "
        f"Quote it as {how}, with any comment on a line of its own."
    )


def _too_long(place: str) -> ImproperlyConfigured:
    return ImproperlyConfigured(f"{place}: the value is longer than {MAX_VALUE_BYTES:,} bytes.")
