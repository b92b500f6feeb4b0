"""Which files are read, held against git itself."""

import shutil
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.triage.code.index.files import LeftOut, list_files
from tests.support.fixtures_code import write_tree

FOLDERS = ("", "a/", "b/", "a/b/", "a/b/a/", "c.d/")
FILES = [folder + name for folder in FOLDERS for name in ("x", "x.c", "y.h", "#z", "y z")]
PARTS = ["a", "b", "x", "*", "**", "*.*", "*.c", "?.h", "[a-x]", "[!a]*", "[[:alpha:]]", "[", "c.d"]
PARTS += ["\\#z", "y\\ z", "#z", "\\"]
RULES = st.builds(
    lambda start, parts, end: start + "/".join(parts) + end,
    st.sampled_from(["", "", "!", "/", "!/"]),
    st.lists(st.sampled_from(PARTS), min_size=1, max_size=3),
    st.sampled_from(["", "", "/", "  ", "\r"]),
)


@pytest.fixture(autouse=True, scope="module")
def _no_personal_ignores():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GIT_CONFIG_GLOBAL", "/dev/null")
        patch.setenv("XDG_CONFIG_HOME", "/nonexistent")
        yield


def git(folder, *arguments):
    return subprocess.check_output(["git", *arguments], cwd=folder, text=True)


def kept(root):
    return {path for path, reason in list_files(root).items() if reason is None}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.sampled_from(FOLDERS[:3]), st.lists(RULES, min_size=1, max_size=5)),
    st.sets(st.sampled_from(FILES), min_size=1, max_size=3),
)
@example({"": ["*", "!*.*", "!*/"]}, {"x"})
@example({"": ["a/**", "!a/b/", "b/", "!b/x"]}, {"b/y.h"})
def test_the_files_are_those_that_git_lists(tmp_path_factory, ignores, tracked):
    rules = {f"{folder}.gitignore": "\n".join(lines) + "\n" for folder, lines in ignores.items()}
    root = write_tree(tmp_path_factory.mktemp("tree"), dict.fromkeys(FILES, "x") | rules)
    outside_a_checkout = kept(root)
    git(root, "init", "--quiet", "--template=")
    untracked = set(git(root, "ls-files", "-z", "-o", "--exclude-standard").split("\0")) - {""}
    git(root, "add", "--force", "--", *tracked)

    assert outside_a_checkout == untracked
    assert kept(root) == untracked | tracked


def test_a_checkouts_own_excludes_count_and_so_do_those_of_one_within_it(tmp_path):
    write_tree(tmp_path, dict.fromkeys(["a.c", "b.c", "inner/a.c", "inner/b.c"], "x"))
    for folder, excluded in ((tmp_path, "/a.c"), (tmp_path / "inner", "b.c")):
        git(folder, "init", "--quiet")
        write_tree(folder, {".git/info/exclude": excluded})
    assert kept(tmp_path) == {"b.c", "inner/a.c"}


def test_without_git_a_folder_is_refused_only_if_it_has_files_to_ignore(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    assert kept(write_tree(tmp_path, {"a.c": "x"})) == {"a.c"}

    with pytest.raises(InvalidInput, match=r"\.gitignore in .*lib: git is not installed"):
        kept(write_tree(tmp_path, {"lib/.gitignore": "private.c"}))


def test_the_ignores_of_a_checkout_that_git_refuses_still_count(tmp_path, monkeypatch):
    git(write_tree(tmp_path, {"a.c": "x", "b.c": "x", ".gitignore": "b.c"}), "init", "--quiet")
    monkeypatch.setenv("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1")
    assert kept(tmp_path) == {"a.c", ".gitignore"}


def test_a_tracked_folder_that_became_a_link_is_not_followed(tmp_path):
    root = write_tree(tmp_path / "code", {"lib/a.c": "x"})
    git(root, "init", "--quiet")
    git(root, "add", ".")
    shutil.rmtree(root / "lib")
    (root / "lib").symlink_to(write_tree(tmp_path / "outside", {"a.c": "private"}))
    assert list_files(root) == {"lib": LeftOut.LINK}
