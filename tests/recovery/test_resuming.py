"""Mistakes that a job gets past by itself, or refuses before they do harm."""

import time

import pytest
from confluent_kafka import TopicPartition

from harness.scenario import wait_for
from ksketch.errors import StateError
from ksketch.job import load_job
from ksketch.kafka import stalls
from ksketch.kafka.sketch_driver import SketchDriver


@pytest.mark.parametrize("merged", [True, False], ids=["half merged", "nothing merged"])
def test_a_job_that_lost_its_offsets_resumes_from_what_it_has_stored(running, merged, caplog):
    job = running()
    job.traffic.send(1000)
    job.run("both" if merged else "sketch")
    job.traffic.send(500)
    job.run("sketch")
    job.delete_group()
    assert job.ledger() == job.traffic.ledger
    job.count(100)
    job.check()
    assert "has no offset" in caplog.text


def test_offsets_that_were_moved_back_count_nothing_twice(running, caplog):
    job = running(edition=1)
    job.count(600)
    job.set_offsets({0: 0, 1: 100})
    job.count(100)
    job.check()
    assert "has offset 100" in caplog.text and "has counted up to offset 200" in caplog.text


def test_a_foreign_record_in_the_partials_or_the_state_is_named_and_skipped(running, caplog):
    job = running()
    job.count(300)
    for value in (b'{"a": 1}', None, b"\x01" + b"x" * 60, b"\x00\x00\x00\x00\x07" + bytes(40)):
        job.write(job.job.partials_topic, value)
        job.write(job.job.state_topic, value, key=value or b"key")
    assert job.ledger() == job.traffic.ledger
    job.count(300)
    job.check()
    for topic in (job.job.partials_topic, job.job.state_topic):
        assert f"the topic '{topic}', partition 0, offset" in caplog.text


def test_partials_that_expired_with_nothing_in_them_do_not_stop_the_job(running):
    job = running()
    job.count(300)
    merged = len(job.scenario.read(job.job.partials_topic))
    with job.worker("sketch"):
        wait_for(lambda: len(job.scenario.read(job.job.partials_topic)) > merged)
    job.expire(job.job.partials_topic)
    job.count(300)
    job.check()


def other_input(job, **options):
    """Gives the job file a second topic in place of the first."""
    other = f"{job.scenario.name}-other"
    job.scenario.create_topic(1, other)
    job.define(input={"topics": [other], **options})
    job.write(other, b'{"id": 0, "ts": 1700000040000, "g": 0, "keep": true}')
    return other


@pytest.mark.parametrize("role", ["both", "sketch"])
def test_edition_2_refuses_a_job_file_with_the_same_name_and_other_inputs(running, role):
    job = running()
    job.traffic.send(300)
    job.run(role)
    first = job.scenario.job_file
    other_input(job)
    with pytest.raises(StateError, match=rf"has been reading {job.scenario.topic}.*another name.*was: "):
        job.run()
    job.scenario.job = load_job(first)
    job.run()
    job.check()


@pytest.mark.parametrize("edition", [1, 2])
def test_an_edit_of_the_inputs_goes_on_if_it_is_stated_and_edition_1_only_warns(running, edition, caplog):
    job = running(edition)
    job.count(300)
    other_input(job, **({"was": job.scenario.topic} if edition == 2 else {}))
    job.run()
    assert job.scenario.totals()["ever"] == job.traffic.ledger.summarised + 1
    assert ("has been reading" in caplog.text) == (edition == 1)


def test_two_new_jobs_with_one_name_that_start_together_do_not_add_up(running):
    job = running(output={"every": "20s"})
    job.traffic.send(300)
    with job.worker() as first_failed:
        other_input(job)
        job.define(input={"topics": job.job.input.topics}, output={"every": "20s"})
        with job.worker() as second_failed:
            wait_for(lambda: first_failed or second_failed)
    assert all("another name" in str(error) for error in [*first_failed, *second_failed])
    assert job.scenario.totals().get("ever", 0) in (0, 1, job.traffic.ledger.summarised)


def test_records_dated_next_year_make_nothing_late_and_their_source_is_named(running, caplog):
    job = running(edition=1, step=100, input={"idle": "300ms"})
    ahead = [{"id": 0, "ts": job.connection.clock.now() + 365 * 86_400_000, "g": 0, "keep": True}] * 8
    with job.worker():
        job.scenario.produce(ahead, partition=1)
        wait_for(lambda: f"dated ahead in {job.scenario.topic} partition 1" in caplog.text)
        job.traffic.send(300)
        wait_for(lambda: "all input is idle" in job.command("status") and job.ledger().read == 308)
        job.traffic.send(900)
        wait_for(lambda: job.ledger().read == 1208)
    assert not any(each["late"] for each in job.scenario.summaries())
    assert any(each["final"] for each in job.scenario.summaries())
    assert f"Warning    Records are dated ahead in {job.scenario.topic} partition 1" in job.command("status")


def test_a_partition_that_is_silently_no_longer_fetched_is_noticed(running, monkeypatch, caplog):
    def pause_once(driver, consumer, count, after_poll=SketchDriver.after_poll):
        if not paused and len(driver.stage.cursors) == 3:
            consumer.pause([TopicPartition(job.scenario.topic, 1)])
            paused.append(True)
        after_poll(driver, consumer, count)

    job, paused = running(edition=1), []
    monkeypatch.setattr(stalls, "LOOK_EVERY", 0.5)
    monkeypatch.setattr(SketchDriver, "after_poll", pause_once)
    # Records behind an open transaction are not waiting yet, so partition 2 is no stall.
    blocker = job.scenario.open_transaction(job.scenario.topic, [2])
    with job.worker():
        wait_for(lambda: paused)
        job.traffic.send(300)
        wait_for(lambda: job.ledger().read == 200)
        time.sleep(2.5)
        blocker.abort_transaction(30)
        wait_for(lambda: job.ledger().read == 300)
    assert "partition 1 comes, although some are waiting" in caplog.text and "partition 2 comes" not in caplog.text
    job.check()
