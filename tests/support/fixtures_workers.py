"""Jobs that a test holds in a step, on real workers."""

from pathlib import Path

import pytest

from jobs.lib.db import released_connection, through_outages
from jobs.models import Job
from jobs.services.permissions import SYSTEM
from jobs.services.submission import submit_job
from tests.support.graphs import MANIFEST
from tests.support.waiting import wait_until

RUDE_MANIFEST = str(Path(MANIFEST).with_name("rude.json"))
PATIENCE = 90


class Held:
    """A job of three steps, whose second waits to be released."""

    def __init__(self, folder, graph, input, options):
        folder.mkdir()
        self.gate, self.log = folder / "gate", folder / "log"
        self.log.touch()
        input = {"gates": {"1": str(self.gate)}, "log": str(self.log), **input}
        self.pk = submit_job(caller=SYSTEM, graph=graph, input=input, **options).pk

    @property
    def begun(self):
        return "".join(self.log.read_text().split())

    def wait_for_steps(self, steps):
        wait_until(lambda: self.begun == steps, timeout=PATIENCE, message=lambda: self.begun)

    def wait_for(self, **fields):
        return wait_for_job(self.pk, **fields)

    def finish(self):
        self.gate.touch()
        return self.wait_for(finished_at__isnull=False)


def wait_for_job(job_id, **fields):
    def read(**fields):
        with released_connection():
            return Job.objects.filter(pk=job_id, **fields).first()

    return wait_until(
        lambda: through_outages(lambda: read(**fields)),
        timeout=PATIENCE,
        message=lambda: vars(read()),
    )


@pytest.fixture
def hold(stack, settings, tmp_path):
    settings.AGENTOPS_GRAPHS = RUDE_MANIFEST
    stack.env |= {"AGENTOPS_GRAPHS": RUDE_MANIFEST, "AGENTOPS_LEASE_SECONDS": "3"}
    folders = (tmp_path / str(number) for number in range(100))
    return lambda graph="steps", input=None, **options: Held(
        next(folders), graph, input or {}, options
    )
