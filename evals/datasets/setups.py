"""What an example holds beside its input and expected output."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from evals.scorers.matching import clean_match
from jobs.errors import InvalidInput
from jobs.graphs.run_config import is_server_key
from jobs.lib.text import clip_text

EARLIER_TURNS = "earlier_turns"
CONFIG_KEYS = {"configurable": dict, "recursion_limit": int, "metadata": dict, "tags": list}


class Turn(TypedDict):
    input: dict[str, Any]
    expected: NotRequired[Any]


class Setup(TypedDict, total=False):
    # Played in order on a fresh thread, before the example's own input.
    earlier_turns: list[Turn]
    context: dict[str, Any]
    config: dict[str, Any]
    # A list answers the graph's questions in order. Anything else answers each of them.
    answers: Any
    match: dict[str, Any]


def clean_setup(given: Any) -> dict[str, Any]:
    """Without its empty parts, so that they do not change the example's fingerprint."""
    if not isinstance(given, Mapping):
        raise InvalidInput("the setup must be an object.")
    setup = {name: part for name, part in given.items() if part not in (None, "", [], {})}
    if unknown := sorted(setup.keys() - Setup.__annotations__.keys()):
        known = ", ".join(Setup.__annotations__)
        raise InvalidInput(f'the setup has no "{clip_text(unknown[0], 50)}", only: {known}.')
    if not isinstance(setup.get("context", {}), dict):
        raise InvalidInput('"context" must be an object.')
    if "config" in setup:
        setup["config"] = _clean_config(setup["config"])
    if "match" in setup:
        setup["match"] = clean_match(setup["match"])
    turns = setup.get(EARLIER_TURNS, [])
    if not isinstance(turns, list) or not all(map(_is_turn, turns)):
        raise InvalidInput('each earlier turn must be like {"input": {...}, "expected": ...}.')
    return setup


def _is_turn(turn: Any) -> bool:
    is_object = isinstance(turn, dict) and turn.keys() <= Turn.__annotations__.keys()
    return is_object and isinstance(turn.get("input"), dict)


def _clean_config(config: Any) -> dict[str, Any]:
    if not isinstance(config, dict):
        raise InvalidInput('"config" must be an object.')
    # As LangGraph does, take any other key to be configurable.
    loose = {name: part for name, part in config.items() if name not in CONFIG_KEYS}
    known = {name: part for name, part in config.items() if name in CONFIG_KEYS}
    for name, part in known.items():
        if type(part) is not CONFIG_KEYS[name] or (type(part) is int and part < 1):
            wanted = {dict: "an object", int: "a whole number above 0", list: "a list"}
            raise InvalidInput(f"the config's {name} must be {wanted[CONFIG_KEYS[name]]}.")
    if configurable := loose | known.get("configurable", {}):
        known["configurable"] = configurable
    if taken := next(filter(is_server_key, configurable), None):
        raise InvalidInput(f"the config cannot give {taken}, which each run sets.")
    return known
