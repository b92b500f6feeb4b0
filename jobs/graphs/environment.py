"""A manifest's `env`: variables that reach its graphs, and never configure AgentOps."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.conf import settings

from jobs.files.env import EnvFile, read_env_file
from jobs.privacy.redaction import own_secrets

# Graphs read os.environ, which child processes inherit. This variable tells a child what each
# changed variable was before, as JSON.
OWN_VALUES = "AGENTOPS_OWN_VALUES"
# The graph's win over ours, or it would write into our database.
SERVER_URLS = ("DATABASE_URL", "REDIS_URL")


def graph_variables(folder: Path, manifest: Mapping[str, Any], own_file: Path) -> EnvFile:
    """Empty where the manifest names `own_file`, which has been read as our own settings."""
    env = manifest.get("env")
    if isinstance(env, dict):
        values = {name: str(value) for name, value in env.items() if value is not None}
        return EnvFile(values, dict.fromkeys(values, 'the manifest\'s "env"'))
    if isinstance(env, str) and (path := folder / env.replace("\\", "/")).is_file():
        is_ours = own_file.is_file() and path.samefile(own_file)
        return EnvFile() if is_ours else read_env_file(path, overriding=SERVER_URLS)
    return EnvFile()


@contextmanager
def graph_environment(folder: Path, manifest: Mapping[str, Any]) -> Iterator[None]:
    """Import a graph in this block. Its variables stay set afterwards, for its nodes."""
    variables = graph_variables(folder, manifest, settings.AGENTOPS_ENV_FILE).values
    added = {
        name: value
        for name, value in variables.items()
        if name not in os.environ or (name in SERVER_URLS and value)
    }
    before = dict(os.environ)
    _remember([*SERVER_URLS, "AGENTOPS_HOME", *added], before)
    os.environ.update(added)
    try:
        yield
    finally:
        # Many graphs call load_dotenv() themselves.
        changed = [name for name, value in dict(os.environ).items() if before.get(name) != value]
        _remember(changed, before)
        own_secrets.cache_clear()


def restore_own_environment() -> bool:
    """In a new process: undo what a graph changed in its parent. Says whether there was one."""
    own_values = json.loads(os.environ.pop(OWN_VALUES, "{}"))
    for name, value in own_values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    return bool(own_values)


def _remember(names: Iterable[str], before: Mapping[str, str]) -> None:
    values = {name: before.get(name) for name in names if name != OWN_VALUES}
    os.environ[OWN_VALUES] = json.dumps(values | json.loads(os.environ.get(OWN_VALUES, "{}")))
