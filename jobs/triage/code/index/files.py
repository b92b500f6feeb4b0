"""Choose the files of a folder that are worth indexing and safe to show to a model."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from pathlib import Path, PurePosixPath

from jobs.errors import InvalidInput
from jobs.files.text import decode_source
from jobs.lib.git import GitFailed, run_git, run_git_on_files

LARGEST_FILE_BYTES = 1_000_000

_LINGUIST_ATTRIBUTES = ("linguist-generated", "linguist-vendored", "linguist-documentation")
_SKIPPED_FOLDERS = frozenset(
    {".hg", ".svn", ".tox", ".ssh", ".aws", ".gnupg", ".kube", ".docker", ".terraform"}
    | {"node_modules", "__pycache__", ".mypy_cache", ".ruff_cache", ".pytest_cache"}
)
_NOT_WORTH_READING = re.compile(
    r"""\.(po|mo|pot|pyc|so|dll|lock|map|svg|png|jpe?g|gif|ico|pdf|eps|afm|[ot]tf|woff2?|gz|zip
    |csv|tsv|dat|log|min\.js|min\.css)$|^(package-lock\.json|pnpm-lock\.yaml|go\.sum)$""",
    re.IGNORECASE | re.VERBOSE,
)
_SECRET_NAME = re.compile(
    r"""^\.env($|[.-]|rc$)|\.(env|pem|key|p12|pfx|jks|keystore|kdbx|ppk|tfstate|tfvars)$
    |^id_(rsa|dsa|ecdsa|ed25519)|^\.(netrc|npmrc|pypirc|pgpass|htpasswd|git-credentials)$
    |(^|[._-])(secrets?|credentials?|service[_-]?account)([._-]?key)?
        (\.(json|ya?ml|toml|ini|cfg|conf|txt|xml|properties))?$""",
    re.IGNORECASE | re.VERBOSE,
)
# Each starts with a literal, which is far quicker to scan for than one alternation.
_SECRET_CONTENT = tuple(
    re.compile(pattern)
    for pattern in (
        r"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(?:\s|\\n)+(?:[\w+/]{20}|Proc-Type)",
        r"AKIA(?![0-9A-Z]{9}EXAMPLE)[0-9A-Z]{16}\b",
        r"gh[pousr]_[A-Za-z0-9]{36}",
        r"github_pat_\w{40}",
        r"xox[abprs]-\d+-[\w-]{20}",
        r"sk(?:-proj-|-ant-|_live_)[\w-]{24}",
    )
)


class LeftOut(Enum):
    IGNORED = "ignored by git"
    TOOL_FOLDER = "dependencies and tools' folders"
    LINK = "links and special files"
    DATA = "binary, data or minified"
    SECRET = "may hold a secret"
    TOO_LARGE = "over 1 MB"
    UNREADABLE = "unreadable"


def list_files(root: Path, *, exclude: Path | None = None) -> dict[str, LeftOut | None]:
    """Map each path to why it is left out, or to None. A folder that is left out ends in "/"."""
    return dict(sorted(_walk(root, "", None, exclude)))


def read_source(file: Path) -> str | LeftOut:
    try:
        # The file may have been swapped for a link since it was listed.
        with open(os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as stream:
            data = stream.read(LARGEST_FILE_BYTES + 1) or b""
    except OSError:
        return LeftOut.UNREADABLE
    if len(data) > LARGEST_FILE_BYTES:
        return LeftOut.TOO_LARGE
    if (text := decode_source(data)) is None:
        return LeftOut.DATA
    return LeftOut.SECRET if any(pattern.search(text) for pattern in _SECRET_CONTENT) else text


def text_or_nothing(file: Path) -> str:
    return text if isinstance(text := read_source(file), str) else ""


def linguist_attributes(root: Path, paths: list[str]) -> dict[str, dict[str, bool]]:
    """By path: those of GitHub Linguist's attributes that `.gitattributes` sets or unsets."""
    stated: dict[str, dict[str, bool]] = {}
    if any(path.rpartition("/")[2] == ".gitattributes" for path in paths):
        command = ("check-attr", "-z", "--stdin", *_LINGUIST_ATTRIBUTES)
        words = _ask_git(root, ".gitattributes", *command, input="\0".join(paths)).split("\0")
        for path, name, value in zip(words[::3], words[1::3], words[2::3], strict=False):
            if value != "unspecified":
                stated.setdefault(path, {})[name] = value not in ("unset", "false")
    return stated


def _listed_by_git(
    folder: Path, prefix: str, above: frozenset[str] | None
) -> frozenset[str] | None:
    """The files that are tracked or not ignored, with their folders. None if no rule applies."""
    is_checkout = os.path.lexists(folder / ".git")
    if above is not None and not is_checkout:
        return above
    output, listing = None, ("ls-files", "-z", "--cached", "--others")
    with suppress(GitFailed):
        # A folder can lie in a checkout without being part of it, as a virtualenv does.
        if is_checkout or (not prefix and run_git(folder, "ls-files")):
            output = run_git(folder, *listing, "--exclude-standard")
    if output is None:
        if not os.path.isfile(folder / ".gitignore"):
            return None
        output = _ask_git(folder, ".gitignore", *listing, "--exclude-per-directory=.gitignore")
    files = [PurePosixPath(prefix + name) for name in output.split("\0") if name]
    return frozenset(str(path) for file in files for path in (file, *file.parents))


def _ask_git(folder: Path, about: str, *arguments: str, input: str = "") -> str:
    try:
        return run_git_on_files(folder, *arguments, input=input)
    except GitFailed as error:
        raise InvalidInput(f"Cannot read {about} in {folder}: {error}") from None


def _walk(
    folder: Path, prefix: str, listed: frozenset[str] | None, exclude: Path | None
) -> Iterator[tuple[str, LeftOut | None]]:
    """Git's list only filters the walk, so that no link is ever followed."""
    if folder == exclude:
        return
    try:
        entries = [entry for entry in os.scandir(folder) if entry.name != ".git"]
    except OSError:
        yield prefix, LeftOut.UNREADABLE
        return
    listed = _listed_by_git(folder, prefix, listed)
    for entry in entries:
        path, is_folder = prefix + entry.name, entry.is_dir(follow_symlinks=False)
        ignored = listed is not None and path not in listed
        reason = LeftOut.IGNORED if ignored else _reason_to_skip(entry, is_folder=is_folder)
        if is_folder and not reason:
            yield from _walk(Path(entry.path), f"{path}/", listed, exclude)
        else:
            yield path + "/" * is_folder, reason


def _reason_to_skip(entry: os.DirEntry[str], *, is_folder: bool) -> LeftOut | None:
    if not entry.name.isprintable():  # undecodable bytes or control characters
        return LeftOut.UNREADABLE
    if is_folder:
        is_tools = (
            entry.name in _SKIPPED_FOLDERS
            or entry.name.endswith((".dist-info", ".egg-info"))
            or os.path.exists(Path(entry.path, "pyvenv.cfg"))
        )
        return LeftOut.TOOL_FOLDER if is_tools else None
    if not entry.is_file(follow_symlinks=False):
        return LeftOut.LINK
    if _SECRET_NAME.search(entry.name):
        return LeftOut.SECRET
    return LeftOut.DATA if _NOT_WORTH_READING.search(entry.name) else None
