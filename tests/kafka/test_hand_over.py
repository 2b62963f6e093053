"""How much the merge stage stores before it gives its partitions up, with a clock that the test moves."""

import pytest

from harness.jobs import make_job
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.topics import Topics
from ksketch.stages.policy import LONGEST_HAND_OVER
from tests.support.scripted_kafka import ManualClock, ScriptedConnection
from tests.support.simulation import Simulation


@pytest.mark.parametrize(
    ("stopping", "owned", "goes_on"), [(False, [0, 1], False), (True, [0], False), (True, [0, 1], True)]
)
def test_only_the_last_worker_takes_as_long_as_it_needs(stopping, owned, goes_on):
    job, clock = make_job({"s": {"group_by": "g"}}), ManualClock()
    run = Simulation(job)
    run.feed({"g": group} for group in range(20))
    run.step()
    run.merge.release({0, 1} - set(owned))
    driver = MergeDriver(Topics(job, run.layout, {"in": 2}), ScriptedConnection.of(job), clock)
    driver.stage, clock.now = run.merge, lambda: run.now
    assert not driver.load().changed
    if stopping:
        driver.stopping.set()
    driver.before_release([(job.partials_topic, 0)])
    assert driver.load().changed
    clock.seconds += LONGEST_HAND_OVER + 1
    assert driver.load().changed == goes_on
