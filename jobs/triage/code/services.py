"""Register repositories, index them, and open their code."""

import logging
import os
import re
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import transaction
from django.utils import timezone

from jobs.errors import Conflict, DomainError, InvalidInput
from jobs.signals import index_built
from jobs.triage.code import store
from jobs.triage.code.index.build import Progress, build_index
from jobs.triage.code.index.layout import FORMAT, READABLE_FORMATS
from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.code.sources import checked_out, clean_source, is_git_url, without_credentials

logger = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 30
_INDEX_FIELDS = (
    *("source", "status", "error", "attempts", "commit", "file_count"),
    *("index_version", "index_format", "indexed_at", "changed_at", "coverage"),
)


def add_repository(
    *, name: str, source: str, replace: bool = False, progress: Progress | None = None
) -> Repository:
    """Register and index code, or refresh it. A failure leaves the registration as it was."""
    source = clean_source(source)
    try:
        Repository(name=name, source=source).clean_fields()
    except ValidationError as error:
        raise InvalidInput(" ".join(error.messages), field=next(iter(error.error_dict))) from None
    repository, created = Repository.objects.get_or_create(name=name, defaults={"source": source})
    is_other = repository.public_source != without_credentials(source)
    if is_other and repository.index_version and not replace:
        raise Conflict(f"{name} is already registered for {repository.public_source}.")
    repository.source = source
    try:
        return index_repository(repository=repository, progress=progress)
    except BaseException:
        if created:
            Repository.objects.filter(pk=repository.pk, index_version=None).delete()
        raise


def find_or_add_repository(*, name_or_source: str, progress: Progress | None = None) -> Repository:
    """A name is used as it was last indexed; a folder or URL is indexed as it is now."""
    named = Repository.objects.filter(name=name_or_source).first()
    # A folder wins: its last use registered that very name, and it may have changed since.
    if named and not os.path.isdir(name_or_source):
        return named
    try:
        source = clean_source(name_or_source)
    except InvalidInput:
        message = f'"{name_or_source}" is not a registered repository, a folder or a git URL.'
        raise InvalidInput(message) from None
    # The database cannot compare a URL whose credentials are encrypted.
    known = next((each for each in Repository.objects.all() if each.source == source), None)
    name = known.name if known else _free_name(source)
    return add_repository(name=name, source=source, progress=progress)


def index_repository(*, repository: Repository, progress: Progress | None = None) -> Repository:
    """Index what has changed. Until the new index is whole, jobs use the old one."""
    row = Repository.objects.filter(pk=repository.pk)
    row.update(status=IndexStatus.INDEXING, progressed_at=timezone.now())
    started = last_beat = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last_beat
        if time.monotonic() - last_beat > _HEARTBEAT_SECONDS:
            last_beat = time.monotonic()
            row.update(progressed_at=timezone.now())
        if progress:
            progress(done, total)

    status = IndexStatus.FAILED
    try:
        _build_and_publish(repository, report)
        status = IndexStatus.READY
    except BaseException as error:
        cause = error.message if isinstance(error, DomainError) else repr(error)
        # Another refresh may have been asked for meanwhile, or may have succeeded.
        row.filter(status=IndexStatus.INDEXING).update(status=IndexStatus.FAILED, error=cause)
        raise
    finally:
        seconds = time.monotonic() - started
        index_built.send_robust(Repository, repository=repository, seconds=seconds, status=status)
    return repository


def remove_repository(*, repository: Repository) -> None:
    store.remove_local_copies(repository)
    repository.delete()


def searchable_repository(*, name: str) -> Repository:
    repository = Repository.objects.filter(name=name).first()
    if repository is None:
        problem = "is not registered. An admin can add it with add_repository."
    elif repository.index_version:
        return repository
    elif repository.status == IndexStatus.FAILED:
        problem = "could not be indexed. An admin can see why in its page."
    else:
        problem = "is still being indexed. Try again shortly."
    raise InvalidInput(f'The repository "{name}" {problem}', field="input.repository")


def open_code(*, name: str) -> IndexedCode:
    repository = searchable_repository(name=name)
    if repository.index_format not in READABLE_FORMATS:  # written by a later release of AgentOps
        index_repository(repository=repository)
    try:
        return store.open_index(repository)
    except FileNotFoundError:  # refreshed this very moment
        return store.open_index(searchable_repository(name=name))


def _build_and_publish(repository: Repository, progress: Progress) -> None:
    previous, started_at = None, timezone.now()
    registered = Repository.objects.values_list("source", flat=True).get(pk=repository.pk)
    if repository.index_version and repository.index_format == FORMAT:
        with suppress(FileNotFoundError):
            previous = store.local_copy(repository)

    with checked_out(repository.source) as checkout, store.scratch_folder() as folder:
        home = Path(settings.AGENTOPS_HOME).resolve()
        built = build_index(
            checkout.root, folder, previous=previous, exclude=home, progress=progress
        )
        if not built.file_count:
            causes = [f"{line}." for line in built.coverage.left_out_lines()]
            message = f"{repository.public_source} has no text files to index."
            raise InvalidInput(" ".join([message, *causes]), field="source")
        if warning := built.coverage.warning:
            logger.warning("%s: %s", repository.name, warning)

        with transaction.atomic():
            stored = Repository.objects.select_for_update().get(pk=repository.pk)
            if stored.source == repository.source:  # has a later refresh overtaken this one?
                is_stale = stored.indexed_at and started_at < stored.indexed_at <= timezone.now()
            else:  # either this one replaces the source, or someone else has meanwhile
                is_stale = stored.source != registered
            if is_stale:
                repository.refresh_from_db()
                return
            unchanged = previous and not built.changed_count
            is_new = not unchanged or stored.index_version != repository.index_version
            if is_new:
                repository.index_version = store.upload(repository, folder)
            # An index from an earlier release knows only when it was last refreshed.
            changed_before = stored.changed_at or stored.indexed_at
            repository.changed_at = timezone.now() if is_new else changed_before
            # A refresh that was asked for meanwhile is still owed.
            is_owed = stored.status == IndexStatus.PENDING
            repository.status = IndexStatus.PENDING if is_owed else IndexStatus.READY
            repository.error, repository.attempts = "", 0
            repository.index_format, repository.indexed_at = FORMAT, started_at
            repository.coverage = asdict(built.coverage)
            repository.commit, repository.file_count = checkout.commit, built.file_count
            repository.save(update_fields=_INDEX_FIELDS)
        if is_new:
            store.keep_locally(repository, folder)


def _free_name(source: str) -> str:
    last = re.split(r"[/:]", source.rstrip("/"))[-1]
    last = last.removesuffix(".git") if is_git_url(source) else last
    stem = re.sub(r"[^\w.-]+", "-", last).strip(".-")[:90] or "code"
    name, number = stem, 1
    while Repository.objects.filter(name=name).exists():
        number += 1
        name = f"{stem}-{number}"
    return name
