"""How indexing time and memory grow with a repository, by indexing a tree and copies of it.

    make bench ARGS="indexing TREE [TREE ...] [--times 10]"

The large repository holds the trees in turn, each in a folder of its own.
"""

import argparse
import multiprocessing
import resource
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from jobs.triage.code.index.build import build_index
from jobs.triage.code.index.reader import IndexedCode
from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.ranking.model import rank_files
from tests.benchmarks.data_sets import existing


def cpu_seconds(work):
    started = time.process_time()
    return work(), time.process_time() - started


def measure(root, scratch):
    first, second = scratch / "first", scratch / "second"
    built, seconds = cpu_seconds(lambda: build_index(root, first))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in KB
    _, refresh = cpu_seconds(lambda: build_index(root, second, previous=first))
    code, evidence = IndexedCode(first), read_evidence("Ordering a query by a date fails", "")
    _, search = cpu_seconds(lambda: rank_files(evidence, code))
    size = sum(file.stat().st_size for file in first.rglob("*")) / 1e6
    print(
        f"{built.file_count:,} files: {seconds:.1f} CPU s, peak {peak:.0f} MB, index {size:.0f} MB,"
        f" refresh {refresh:.1f} s, search {search:.2f} s",
        flush=True,
    )
    return seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", type=existing, nargs="+")
    parser.add_argument("--times", type=int, default=10)
    args = parser.parse_args()
    # A new process for each size, since the peak of memory is kept for a process's life.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory(prefix="agentops-bench-") as name,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        scratch = Path(name)
        for copy in range(args.times):
            tree, ignore = args.trees[copy % len(args.trees)], shutil.ignore_patterns("*.[mp]o")
            shutil.copytree(tree, scratch / "code" / str(copy), ignore=ignore)
        small = pool.submit(measure, args.trees[0], scratch / "small").result()
        large = pool.submit(measure, scratch / "code", scratch / "large").result()
    print(f"{large[0] / small[0]:.1f} times the time, {large[1] / small[1]:.1f} times the memory")


if __name__ == "__main__":
    main()
