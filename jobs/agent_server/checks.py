"""An `auth` that cannot be loaded stops the start, since nobody could sign in through it."""

from typing import Any

from django.core.checks import CheckMessage, Error, register

from jobs.graphs.manifest_file import ManifestError
from jobs.graphs.server_config import server_config
from jobs.services.app_auth.handlers import app_auth


@register()
def check_auth(**kwargs: Any) -> list[CheckMessage]:
    try:
        server_config()
    except ManifestError:
        return []  # `check_graphs` reports it.
    try:
        app_auth()
    except ManifestError as error:
        return [Error(str(error), id="jobs.E003")]
    return []
