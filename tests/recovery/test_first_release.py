"""The ways back from what the first release has stored, which has no topic ids, ledgers or letters' timestamps."""

import pytest

from harness.jobs import payload
from harness.release import release_command
from harness.scenario import Scenario, wait_for
from harness.traffic import SUMMARIES
from ksketch.core.values import iso_time
from ksketch.errors import StateError

pytestmark = pytest.mark.slow


@pytest.fixture
def job(running):
    made = running(edition=1)
    made.define_for_release = lambda summaries=SUMMARIES, **sections: made.scenario.define(
        summaries, **{**sections, "input": {"timestamp": "ts", **sections.get("input", {})}}
    )
    made.define_for_release()
    return made


def run_release(job, *flags):
    worker = job.scenario.start("--until-end", *flags, launcher=release_command())
    assert worker.wait() == 0, worker.log


def check_counts(job):
    assert job.published() == (job.traffic.counts, +job.traffic.sums)


def test_lost_offsets(job):
    job.traffic.send(1000)
    run_release(job)
    job.traffic.send(500)
    run_release(job, "--role", "sketch")
    job.delete_group()
    job.count(100)
    check_counts(job)


def test_input_that_it_sent_twice_is_counted_once(job):
    job.traffic.send(999)
    run_release(job)
    job.traffic.send(501)
    run_release(job, "--role", "sketch")
    job.set_offsets(dict.fromkeys(range(3), 333))
    run_release(job, "--role", "sketch")
    job.count(100)
    check_counts(job)


def test_a_recreated_input_is_known_by_its_records(job):
    job.traffic.send(600)
    run_release(job)
    job.delete_topic(job.scenario.topic)
    job.scenario.create_topic(3)
    job.scenario.producer = Scenario(job.scenario.bootstrap, job.scenario.folder).producer
    job.traffic.send(1000)
    with pytest.raises(StateError, match="deleted and created again"):
        job.run()
    job.command("repair", "--yes")
    job.run()
    check_counts(job)


def test_a_watermark_that_it_took_a_year_ahead(job):
    job.define_for_release(input={"idle": "300ms"})
    ahead = [{"id": 1, "ts": job.connection.clock.now() + 365 * 86_400_000, "g": 0, "keep": True}] * 8
    job.traffic.send(300)
    worker = job.scenario.start(launcher=release_command())
    job.scenario.produce(ahead, partition=1)
    for event in ahead:
        job.traffic.expect(event)
    wait_for(lambda: "ahead of the clock" in job.command("status"))
    worker.stop()
    job.command("repair", "--yes")
    late_before = sum(each["late"] for each in job.scenario.summaries())
    job.count(300)
    assert sum(each["late"] for each in job.scenario.summaries()) == late_before
    job.check()


def test_its_dead_letters_take_their_timestamps_from_the_input(job):
    summaries, moment = {"s": {"window": "1s"}}, (job.connection.clock.now() - 3_600_000) // 1000 * 1000
    job.define_for_release(summaries, input={"timestamp": "mistyped"})
    job.scenario.producer.produce(job.scenario.topic, payload({}), None, 0, timestamp=moment)
    job.scenario.producer.flush(30)
    run_release(job)
    job.define(summaries, input={"timestamp": None})
    job.command("replay")
    assert [(each["window"]["start"], each["count"]) for each in job.scenario.summaries()] == [(iso_time(moment), 1)]
