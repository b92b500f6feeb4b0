"""The data sets of the accuracy benchmarks, which are not part of this repository."""

import json
from argparse import ArgumentTypeError
from pathlib import Path


def existing(name):
    """An argument's type: a file or folder that the user has fetched."""
    if not Path(name).exists():
        raise ArgumentTypeError(f"{name} is missing. docs/triage/accuracy.md names the data sets.")
    return Path(name)


def read_lines(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


def tree_of(case, trees):
    tree = trees / (case.get("release") or case["commit"])
    if not tree.is_dir():
        raise SystemExit(f"{tree} is missing. It should hold that version of {case['repo']}.")
    return tree
