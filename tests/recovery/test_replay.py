"""`dead-letters` and `replay`."""

import json

import pytest

from harness.jobs import payload
from harness.scenario import wait_for
from harness.traffic import START
from ksketch.core.values import iso_time
from ksketch.errors import UsageError

SMALL = {"record_size": "200B"}


def send_large(job, count):
    """Good records that the job refuses until its limit is raised. Returns what counts them as summarised."""
    events = [each | {"pad": "x" * 200} for each in job.traffic.make(count, expected=False) if isinstance(each, dict)]
    job.scenario.produce(events)
    job.traffic.ledger.read += len(events)
    job.traffic.ledger.dead_lettered += len(events)

    def recover():
        job.traffic.ledger.read -= len(events)
        job.traffic.ledger.dead_lettered -= len(events)
        for event in events:
            job.traffic.expect(event)

    return recover


def listed(job):
    return {
        each["reason"]: each["count"] for each in json.loads(job.command("dead-letters", "--format", "json"))["reasons"]
    }


def test_replay_counts_each_letter_once_and_keeps_those_that_still_fail(running):
    job = running(limits=SMALL)
    job.traffic.send(300)
    recover = send_large(job, 100)
    job.count(600)
    before = listed(job)
    assert before.pop("larger than limits.record_size") == 98 and list(before.values()) == [9]
    assert f"{job.scenario.topic} partition" in job.command("dead-letters")
    assert "Replayed 0 dead letter(s)" in job.command("replay")
    assert len(job.scenario.read(job.job.dead_letter_topic)) == 107

    job.define()
    # Neither an audit nor a rebuild takes a letter for counted.
    job.command("rebuild", "minutes")
    job.check()
    assert "Replayed 98 dead letter(s)" in job.command("replay")
    recover()
    job.check()
    assert listed(job) == before

    job.scenario.admin.delete_consumer_groups([job.job.replay_group])[job.job.replay_group].result()
    assert "Replayed 0 dead letter(s)" in job.command("replay")
    job.command("rebuild", "ever")
    job.count(100)
    job.check()


def test_replay_beside_a_running_worker(running):
    job = running(edition=1, limits=SMALL)
    recover = send_large(job, 100)
    job.count(300)
    job.define()
    with job.worker():
        job.traffic.send(300)
        job.command("replay")
        recover()
        wait_for(lambda: job.published()[0] == job.traffic.counts)
    job.check()


@pytest.mark.parametrize("age", [60_000, 400 * 86_400_000])
def test_a_letter_keeps_its_kafka_timestamp_and_is_replayed_into_that_window(running, age):
    job = running(edition=1)
    summaries = {"s": {"window": "1s"}}
    job.define(summaries, input={"timestamp": None}, limits=SMALL)
    moment = (job.connection.clock.now() - age) // 1000 * 1000
    job.scenario.set_config(job.scenario.topic, "retention.ms", "-1")
    job.scenario.producer.produce(job.scenario.topic, payload({"pad": "x" * 200}), b"k", 0, timestamp=moment)
    job.scenario.producer.flush(30)
    job.run()
    (letter,) = job.scenario.read(job.job.dead_letter_topic)
    assert dict(letter.headers())["ksketch.timestamp"] == b"%d" % moment
    # Retention would delete a letter that bore so old a timestamp itself.
    assert (letter.timestamp()[1] == moment) == (age == 60_000)
    job.define(summaries, input={"timestamp": None})
    job.command("replay")
    (summary,) = job.scenario.summaries()
    assert (summary["window"]["start"], summary["count"]) == (iso_time(moment), 1)


def test_a_letter_that_was_cut_short_is_completed_from_the_input(running):
    job = running(edition=1, limits=SMALL)
    job.scenario.create_topic(1, job.job.dead_letter_topic, {"max.message.bytes": "30000"})
    event = {"id": 7, "ts": START, "g": 0, "keep": True, "pad": "x" * 100_000}
    job.scenario.produce([event])
    job.run()
    assert "ksketch.truncated" in dict(job.scenario.read(job.job.dead_letter_topic)[0].headers())
    job.define()
    job.command("replay")
    job.traffic.expect(event)
    job.check()


def test_a_job_that_never_ran_is_not_said_to_have_no_dead_letters(running):
    with pytest.raises(UsageError, match="has never run on"):
        running().command("dead-letters")


def test_a_letters_text_stays_text(running):
    job = running()
    job.scenario.produce([b"\x1b[2J\x1b]0;title\x07\n\xff\xe2\x80\xae", {"ts": "\x1b[31m"}])
    job.count(3)
    shown = job.command("dead-letters") + job.command("replay")
    assert r"\x1b[2J\x1b]0;title\x07\n\xff\u202e" in shown and all(map(str.isprintable, shown.split("\n")))
