"""`make bench ARGS="NAME ..."` runs one benchmark. With no name, it runs the throughput one."""

import runpy
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
NAMES = sorted(
    file.stem
    for file in FOLDER.glob("[!_]*.py")
    # A peer's script runs in that peer's own environment.
    if '__name__ == "__main__"' in file.read_text() and not file.stem.startswith("peer_")
)

has_name = len(sys.argv) > 1 and not sys.argv[1].startswith("-")
name = sys.argv.pop(1) if has_name else "throughput"
if name not in NAMES:
    sys.exit(f"There is no benchmark named {name!r}. Choose from: {', '.join(NAMES)}.")
runpy.run_module(f"tests.benchmarks.{name}", run_name="__main__", alter_sys=True)
