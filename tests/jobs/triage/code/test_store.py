import os

from jobs.triage.code.store import scratch_folder


def test_a_killed_processs_scratch_folder_is_removed_and_a_live_one_is_not(settings, tmp_path):
    settings.AGENTOPS_HOME = tmp_path
    with scratch_folder() as live:
        (abandoned := tmp_path / "indexes" / "scratch-killed").mkdir()
        os.utime(abandoned, (0, 0))
        with scratch_folder():
            assert live.exists()
            assert not abandoned.exists()
