"""Kind and duplicates in offline triage, through `import_issues` and real jobs.

    make bench ARGS="earlier_issues --kinds ISSUES.jsonl --duplicates TRACKER.jsonl"

ISSUES holds `{repo, title, body, kind}`. TRACKER holds `{id, title, body, duplicate_of}`, oldest
first. An issue is triaged before it is imported, so its own label is never seen.
"""

import argparse
import random
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import mean

import django
from django.core.management import call_command

from tests.benchmarks.data_sets import existing, read_lines
from tests.benchmarks.figures import macro_f1
from tests.support.environment import isolate
from tests.support.fixtures_code import SHOP, write_tree

FOLDS = 5


class Tracker:
    """A registered repository. Its code plays no part in either figure."""

    def __init__(self, name, folder):
        from jobs.triage.code.services import add_repository

        self.repository = add_repository(name=name, source=str(folder))

    def load(self, issues):
        from jobs.triage.issues.records import clean_issue
        from jobs.triage.issues.services import import_issues

        import_issues(repository=self.repository, records=map(clean_issue, issues))

    def triage(self, issue):
        from jobs.models import Purpose
        from jobs.runtime.inline import run_here
        from jobs.services.permissions import SYSTEM
        from jobs.services.submission import submit_job

        given = {"repository": self.repository.name, "title": issue["title"], "body": issue["body"]}
        job = submit_job(
            caller=SYSTEM, input=given, purpose=Purpose.EVAL, interactive=False, deliver=False
        )
        return run_here(job.pk).output


def measure_kinds(issues, folder):
    projects = defaultdict(list)
    for number, issue in enumerate(issues):
        projects[issue["repo"]].append(issue | {"number": number, "labels": [issue["kind"]]})
    scores = []
    for project, own in projects.items():
        random.Random(0).shuffle(own)
        own.sort(key=lambda issue: issue["kind"])  # so that each fold has its share of each kind
        pairs = []
        for fold in range(FOLDS):
            tracker = Tracker(f"{project}-{fold}", folder)
            tracker.load(issue for at, issue in enumerate(own) if at % FOLDS != fold)
            pairs += [(issue["kind"], tracker.triage(issue)["kind"]) for issue in own[fold::FOLDS]]
        scores.append(macro_f1(pairs))
        print(f"{project}: macro F1 {scores[-1]:.3f}", flush=True)
    print(f"Kind after importing, mean of the projects: {mean(scores):.3f}")


def measure_duplicates(issues, folder):
    tracker, imported, ranks = Tracker("tracker", folder), 0, []
    for at, issue in enumerate(issues):
        if issue["duplicate_of"]:
            tracker.load(earlier | {"number": earlier["id"]} for earlier in issues[imported:at])
            imported = at
            listed = [similar["number"] for similar in tracker.triage(issue)["similar_issues"]]
            found = [listed.index(twin) for twin in issue["duplicate_of"] if twin in listed]
            ranks.append(min(found, default=len(issues)))
    for cutoff in (1, 5):
        hits = sum(rank < cutoff for rank in ranks)
        print(f"Duplicate in the top {cutoff}: {hits} of {len(ranks)}, {hits / len(ranks):.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", type=existing)
    parser.add_argument("--duplicates", type=existing)
    args = parser.parse_args()
    if not (args.kinds or args.duplicates):
        parser.error("Give a data set, with --kinds or --duplicates.")
    with tempfile.TemporaryDirectory(prefix="agentops-bench-") as scratch:
        isolate(Path(scratch) / "home")
        django.setup()
        from agentops_site.embedded import configured_servers

        call_command("migrate", verbosity=0)
        folder = write_tree(Path(scratch) / "code", SHOP)
        if args.duplicates:
            measure_duplicates(read_lines(args.duplicates), folder)
        if args.kinds:
            measure_kinds(read_lines(args.kinds), folder)
        django.db.connection.close_pool()
        configured_servers().detach()


if __name__ == "__main__":
    main()
