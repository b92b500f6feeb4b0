from django.db import connection

from tests.benchmarks.chaos import Chaos


def test_a_short_chaos_run_loses_repeats_and_misprices_nothing(stack, openai_server):
    connection.close()  # PostgreSQL is about to be restarted under it.

    report = Chaos(stack, openai_server, seed=1).run(jobs=60, faults=4)

    assert report.violations == {}
    assert (report.accepted, len(report.faults)) == (60, 4)
    assert report.recovered_from_a_crash > 0
