from contextlib import ExitStack, closing

import pytest

from harness.scenario import Scenario
from harness.traffic import Traffic


@pytest.fixture
def traffic(scenario):
    """A job over 4 partitions, with no worker yet."""
    made = Traffic(scenario)
    made.define()
    scenario.create_topic(4)
    return made


@pytest.fixture
def on_own_kafka(own_kafka, tmp_path):
    """Starts a cluster that the test may break, and returns it with a scenario on it."""
    with ExitStack() as cleanup:

        def start(*arguments, **options):
            kafka = own_kafka(*arguments, **options)
            return kafka, cleanup.enter_context(closing(Scenario(kafka.bootstrap, tmp_path)))

        yield start
