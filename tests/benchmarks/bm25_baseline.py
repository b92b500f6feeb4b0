"""Plain BM25 as a baseline for finding the faulty file.

Each whole file, with its path, is one document. The query is the issue's title and body.
"""

from collections import defaultdict

import bm25s


def tokenize(texts):
    """Lower-case words without stop words. Identifiers stay whole."""
    return bm25s.tokenize(texts, stopwords="en", return_ids=False, show_progress=False)


def rank(tree, cases, most):
    """For each case, the Python files outside tests/ that match it best, best first."""
    paths = sorted(file.relative_to(tree).as_posix() for file in tree.rglob("*.py"))
    paths = [path for path in paths if "/tests/" not in f"/{path}"]
    if not paths:
        raise SystemExit(f"The baseline reads Python files, and {tree} has none.")
    texts = [f"{path}\n{(tree / path).read_text('utf-8', errors='replace')}" for path in paths]
    index = bm25s.BM25()
    index.index(tokenize(texts), show_progress=False)
    queries = tokenize([f"{case['title']}\n{case['body']}" for case in cases])
    found, _ = index.retrieve(queries, k=min(most, len(paths)), show_progress=False)
    return [[paths[position] for position in positions] for positions in found]


def accuracy(cases, trees, cutoffs):
    """For each cutoff k, the percentage of cases whose files are all among the first k."""
    by_tree = defaultdict(list)
    for case, tree in zip(cases, trees, strict=True):
        by_tree[tree].append(case)
    outcomes = [
        (set(case["files"]), ranking)
        for tree, own in by_tree.items()
        for case, ranking in zip(own, rank(tree, own, max(cutoffs)), strict=True)
    ]
    return [
        100 * sum(files <= set(ranking[:k]) for files, ranking in outcomes) / len(cases)
        for k in cutoffs
    ]
