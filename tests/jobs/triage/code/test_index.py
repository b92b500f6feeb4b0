import shutil

import pytest

from jobs.triage.code.index.build import build_index
from jobs.triage.code.index.definitions import find_definitions
from jobs.triage.code.index.layout import read_manifest
from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.graph.codebase import View
from tests.support.fixtures_code import write_tree


def indexed_paths(root, tmp_path):
    build_index(root, tmp_path / "index")
    return {path for path in read_manifest(tmp_path / "index") if ".gitignore" not in path}


def test_gitignore_files_count_at_and_below_the_folder_but_not_above(tmp_path):
    write_tree(tmp_path, {".gitignore": "*\n"})
    files = dict.fromkeys(["a.py", "a.gen", "build/b.py", "sub/keep.gen", "sub/c.py", "c.py"], "x")
    ignores = {".gitignore": "*.gen\r\nbuild/\r\n!\r\n", "sub/.gitignore": "!keep.gen\n/c.py\n"}
    root = write_tree(tmp_path / "code", files | ignores)
    assert indexed_paths(root, tmp_path) == {"a.py", "c.py", "sub/keep.gen"}


def test_links_binaries_and_likely_secrets_are_left_out(tmp_path):
    outside = write_tree(tmp_path / "outside", {"private.py": "x"})
    root = write_tree(
        tmp_path / "code",
        {
            "secrets.py": "def token(): ...",
            "blob": b"\x00\x00\x01\x02\x00\x00",
            ".env.production": "A=b",
            "config/credentials.json": "{}",
            "deploy.txt": "-----BEGIN RSA PRIVATE" + " KEY-----\n" + "A" * 64,
            "settings.py": "TOKEN = 'ghp_" + "a" * 36 + "'",
        },
    )
    (root / "file.py").symlink_to(outside / "private.py")
    (root / "folder").symlink_to(outside)
    assert indexed_paths(root, tmp_path) == {"secrets.py"}


@pytest.mark.parametrize(
    ("path", "source", "symbols"),
    [
        ("a.py", "N = 1\nclass A:\n  def b(self): ...", ["N", "A", "A.b"]),
        ("a.py", "def broken(:\n  pass\ndef whole(): ...", ["broken", "whole"]),
        ("a.js", "class A { b() {} }\nconst c = () => 1", ["A", "A.b", "c"]),
        ("a.ts", "interface A {}\nfunction b(): void {}", ["A", "b"]),
        ("a.tsx", "const A = () => <p/>", ["A"]),
        ("A.java", "class A { void b() {} }", ["A", "A.b"]),
        ("a.go", "package a\ntype A struct{}\nfunc (a *A) B() {}", ["A", "A.B"]),
        ("a.go", "package a\nconst (\n B = 1\n)\nvar c = 2", ["B", "c"]),
        ("a.js", "const a = { b: () => 1, c: 2 }\nexport const D = /x/", ["a", "a.b", "D"]),
        ("a.js", "define(a, function b() {})", ["b"]),
        ("a.c", "#define GUARD\n#define A 1\n#define B(x) x\nint c[] = {1};", ["A", "B", "c"]),
        ("a.rs", "when! { impl A { when! { fn b() {} } } }", ["A", "A.b"]),
        ("A.java", "class A { static int MAX = 1; int b; }", ["A", "A.MAX"]),
        ("a.odd", "def a(f):\n  def b: 1;\n  b;\ndef c: 2;", ["a", "a.b", "c"]),
        ("a.rs", "impl A { fn b() {} }", ["A", "A.b"]),
        ("a.c", "char *a(void) { return 0; }", ["a"]),
        ("a.cpp", "void A::b() {}", ["A.b"]),
        ("a.cs", "class A { void B() {} }", ["A", "A.B"]),
        ("a.rb", "class A\n def b; end\nend", ["A", "A.b"]),
        ("a.php", "<?php class A { function b() {} }", ["A", "A.b"]),
    ],
)
def test_definitions_are_found_in_each_language(path, source, symbols):
    assert [found.symbol for found in find_definitions(path, source)] == symbols


def test_a_refresh_redoes_only_the_changes_and_leaves_open_readers_alone(shop_folder, tmp_path):
    build_index(shop_folder, tmp_path / "old")
    before = IndexedCode(tmp_path / "old")
    (shop_folder / "shop/shipping.py").unlink()
    write_tree(shop_folder, {"shop/cart.py": "def wishlist(): ...\n"})

    built = build_index(shop_folder, tmp_path / "new", previous=tmp_path / "old")
    shutil.rmtree(tmp_path / "old")
    after = IndexedCode(tmp_path / "new")

    assert built.changed_count == 2
    assert after.search_files("parcel", view=View.TEXT, limit=5) == {}
    assert after.definitions_of("Cart") == []
    assert after.definitions_of("wishlist")[0].path == "shop/cart.py"
    assert after.definitions_of("apply_discount")
    assert "class Cart" in before.read("shop/cart.py").text
    assert list(before.search_files("parcel", view=View.TEXT, limit=5)) == ["shop/shipping.py"]
