"""Reading settings from the environment and the .env file."""

import os
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import environ
from django.core.exceptions import ImproperlyConfigured

Number = TypeVar("Number", int, float, Decimal)


class Environment(environ.Env):
    """An empty variable counts as unset, and a bad value is reported with its name."""

    def get_value(self, var: str, *args: Any, **kwargs: Any) -> Any:
        if os.environ.get(var) == "":
            del os.environ[var]
        try:
            return super().get_value(var, *args, **kwargs)
        except (ValueError, ArithmeticError) as error:
            raise ImproperlyConfigured(f"{var} has a value that cannot be read: {error}") from error

    def at_least(self, lowest: int, var: str, *, default: int) -> int:
        value: int = self.int(var, default=default)
        if value < lowest:
            raise ImproperlyConfigured(f"{var} must be {lowest} or more.")
        return value

    def between(self, lowest: int, highest: int, var: str, *, default: Number) -> Number:
        value: Number = self.get_value(var, cast=type(default), default=default)
        if value != value or not lowest <= value <= highest:
            raise ImproperlyConfigured(f"{var} must be from {lowest} to {highest}.")
        return value

    def http_url(self, var: str, *, default: str) -> str:
        value: str = self.str(var, default=default).strip()
        if value and not value.startswith(("http://", "https://")):
            raise ImproperlyConfigured(f"{var} must start with https:// or http://.")
        return value

    def names(self, var: str) -> list[str]:
        return [each.strip() for each in self.list(var, default=[]) if each.strip()]

    def one_of(self, choices: list[str], var: str, *, default: str) -> str:
        value: str = self.str(var, default=default).upper()
        if value not in choices:
            raise ImproperlyConfigured(f"{var} must be one of {', '.join(choices)}.")
        return value


def load_environment() -> Environment:
    path = Path(os.environ.get("AGENTOPS_ENV_FILE", ".env"))
    if path.is_file():
        # Windows shells write UTF-16, and Windows editors a byte-order mark.
        is_utf16 = path.read_bytes().startswith((b"\xff\xfe", b"\xfe\xff"))
        try:
            Environment.read_env(path, encoding="utf-16" if is_utf16 else "utf-8-sig")
        except ValueError as error:
            raise ImproperlyConfigured(f"{path} is not UTF-8 text: {error}") from error
    return Environment()
