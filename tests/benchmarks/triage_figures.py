"""Calibration and macro F1 from the results of an eval, which its own scores do not give.

    agentops run_evals --dataset CASES.jsonl --repo TREE --json > results.json
    make bench ARGS="triage_figures results.json"

Kinds are also scored for each value of the cases' `repo` column.
"""

import argparse
import json
from collections import defaultdict

from tests.benchmarks.data_sets import existing
from tests.benchmarks.figures import macro_f1, print_ranking


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=existing)
    outcomes, kinds = [], defaultdict(list)
    for result in json.loads(parser.parse_args().results.read_bytes())["results"]:
        expected, report = result["expected"], result["output"] or {}
        if expected.get("relevant_files"):
            gold = [
                file["path"] if isinstance(file, dict) else file
                for file in expected["relevant_files"]
            ]
            ranked = [found["path"] for found in report.get("relevant_files", [])]
            outcomes.append((gold, ranked, result["confidence"] or 0))
        if expected.get("kind"):
            for group in ("all", result["metadata"].get("repo")):
                kinds[group].append((expected["kind"], report.get("kind")))
    if outcomes:
        print_ranking(outcomes)
    for group, pairs in kinds.items():
        print(f"{group}: macro F1 {macro_f1(pairs):.3f}")


if __name__ == "__main__":
    main()
