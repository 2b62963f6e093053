import pytest

from harness.traffic import Traffic
from tests.support.running_job import RunningJob


@pytest.fixture
def running(scenario):
    """Starts a job of edition 2 over 3 partitions. Its windows span three hours, and it runs in this process."""

    def start(edition=2, step=10_000, **sections):
        traffic = Traffic(scenario, groups=6, step=step, late_every=sections.pop("late_every", None))
        scenario.create_topic(3)
        job = RunningJob(scenario, traffic, edition)
        job.define(**sections)
        return job

    return start
