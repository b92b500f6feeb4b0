"""Types for the flags of commands."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from decimal import Decimal


def whole_number(
    lowest: int, highest: float = float("inf"), *, span: str = ""
) -> Callable[[str], int]:
    """An argparse `type` that names the range it accepts, in the words of `span` if given."""
    span = span or f"from {lowest} to {highest}"

    def parse(text: str) -> int:
        if not text.isdecimal() or not lowest <= int(text) <= highest:
            raise ArgumentTypeError(f"{text!r} is not a whole number {span}")
        return int(text)

    return parse


def number(text: str) -> float:
    if not math.isfinite(value := float(text)) or value < 0:
        raise ArgumentTypeError(f"{text!r} is not a number of 0 or more")
    return value


def dollars(text: str) -> Decimal:
    return Decimal(str(number(text.removeprefix("$"))))


def add_encoding_option(add_argument: Callable[..., object]) -> None:
    help = "of a file that is not Unicode, such as cp1250"
    add_argument("--encoding", default="", metavar="NAME", help=help)
