"""Keep indexes in PostgreSQL, and a copy of each on the disk of any host that searches it."""

import shutil
import tempfile
import threading
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from uuid import UUID, uuid4

from django.conf import settings

from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.code.models import IndexPart, Repository

_PART_BYTES = 4_000_000
_OPEN_INDEXES = 16
_ABANDONED_AFTER_SECONDS = 6 * 3600

# Fifty slots may all want the same index at once; one download is enough.
_downloading = threading.Lock()


def open_index(repository: Repository) -> IndexedCode:
    """Raises FileNotFoundError if a refresh has replaced this version in the meantime."""
    return _open(local_copy(repository), repository.commit)


def local_copy(repository: Repository) -> Path:
    folder = _folder_of(repository) / str(repository.index_version)
    if not folder.is_dir():
        with _downloading:
            if not folder.is_dir():
                _download(repository)
    return folder


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Give an empty folder on the indexes' own disk, so that it can be renamed into place."""
    parent = Path(settings.AGENTOPS_HOME) / "indexes"
    parent.mkdir(exist_ok=True)
    _remove_abandoned(parent)
    with tempfile.TemporaryDirectory(dir=parent, prefix="scratch-") as scratch:
        (folder := Path(scratch) / "index").mkdir()
        yield folder


def upload(repository: Repository, folder: Path) -> UUID:
    """Replace the stored index, in the caller's transaction, and return the new version."""
    version = uuid4()
    repository.index_parts.all().delete()
    with tempfile.TemporaryFile(dir=folder.parent) as stream:
        # tantivy has compressed its files already.
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_STORED) as archive:
            for file in sorted(folder.rglob("*")):
                archive.write(file, file.relative_to(folder))
        stream.seek(0)
        for position, data in enumerate(iter(lambda: stream.read(_PART_BYTES), b"")):
            repository.index_parts.create(version=version, position=position, data=data)
    return version


def keep_locally(repository: Repository, folder: Path) -> None:
    """Make `folder` this host's copy. Jobs that have an older one open go on reading it."""
    target = _folder_of(repository) / str(repository.index_version)
    target.parent.mkdir(exist_ok=True)
    try:
        folder.rename(target)
    except OSError:
        if not target.is_dir():  # else another process was quicker
            raise
    for older in set(target.parent.iterdir()) - {target}:
        # Moved first, so that nobody opens half of it.
        with suppress(FileNotFoundError), scratch_folder() as doomed:
            older.rename(doomed)


def remove_local_copies(repository: Repository) -> None:
    shutil.rmtree(_folder_of(repository), ignore_errors=True)


def _download(repository: Repository) -> None:
    parts = IndexPart.objects.filter(version=repository.index_version or uuid4())
    with scratch_folder() as folder, tempfile.TemporaryFile(dir=folder.parent) as stream:
        for position in range(parts.count() or 1):
            data = parts.filter(position=position).values_list("data", flat=True).first()
            if data is None:
                raise FileNotFoundError(f"The index of {repository.name} is no longer stored.")
            stream.write(data)
        with zipfile.ZipFile(stream) as archive:
            archive.extractall(folder)
        keep_locally(repository, folder)


def _remove_abandoned(parent: Path) -> None:
    """A process that was killed leaves its scratch folder. No indexing takes this long."""
    for scratch in parent.glob("scratch-*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(scratch)


def _folder_of(repository: Repository) -> Path:
    return Path(settings.AGENTOPS_HOME) / "indexes" / str(repository.pk)


@lru_cache(maxsize=_OPEN_INDEXES)
def _open(folder: Path, commit: str) -> IndexedCode:
    return IndexedCode(folder, commit=commit or None)
