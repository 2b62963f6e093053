"""`rebuild` and `drop`."""

import re
from collections import Counter

import pytest

from harness.traffic import START, SUMMARIES
from ksketch.core.values import iso_time
from ksketch.errors import InputError, StateError, UsageError
from ksketch.subscriber.query import Query

MINUTE, HOUR = 60_000, 3_600_000
ONLY_EVER = {"ever": SUMMARIES["ever"]}


def between(start, end):
    return "--from", iso_time(start), "--to", iso_time(end)


def total(job, name, start=None, end=None):
    return sum(each.count for each in Query(job.job, name, start=start, end=end).run())


@pytest.mark.parametrize("edition", [1, 2])
def test_rebuild_fills_the_past_of_new_summaries_and_can_be_repeated(running, edition):
    job = running(edition, late_every=50)
    job.define({"other": SUMMARIES["minutes"]})
    job.count(600)
    job.define()
    job.count(300)
    for name in ("minutes", "ever", "minutes"):
        job.command("rebuild", name)
    job.count(300)
    job.check()


def test_part_of_a_day_is_replaced_and_its_hours_and_day_follow(running):
    job = running(step=100_000)
    job.define(ONLY_EVER)
    job.count(1500)
    job.define()
    start = START + 5 * HOUR + 7 * MINUTE
    end = start + 3 * HOUR
    expected = sum(
        n
        for (name, at, _), n in job.traffic.counts.items()
        if name == "minutes" and iso_time(start) <= at < iso_time(end)
    )
    assert f"from 0 events to {expected}" in job.command("rebuild", "minutes", *between(start, end))
    for topic in (None, *map(job.job.fold_topic, ("1h", "1d"))):
        assert sum(each["count"] for each in job.scenario.summaries("minutes", topic)) == expected
    (day,) = Query(job.job, "minutes").run()
    assert (day.count, day.complete) == (expected, False)
    job.command("rebuild", "minutes", "--to", iso_time(start))
    job.command("rebuild", "minutes", "--from", iso_time(end))
    job.check()


def test_beside_workers_closed_windows_are_rebuilt_and_late_records_still_count_once(running):
    job = running(step=200_000, late_every=7)
    job.count(1500)
    with job.worker():
        with pytest.raises(UsageError, match=r"still open.*Stop the workers.*--to 2023-11-1"):
            job.command("rebuild", "minutes", *between(START, START + 1000 * HOUR))
        with pytest.raises(UsageError, match="of all time, so it never closes"):
            job.command("rebuild", "ever")
        job.traffic.send(100)
        assert "To rebuild those too, stop the workers" in job.command("rebuild", "minutes")
        job.traffic.send(100)
    job.run()
    job.check()


@pytest.mark.parametrize("edition", [1, 2])
def test_hopping_windows_and_overflow_are_rebuilt(running, edition):
    summaries = {
        "hops": {"window": {"size": "30m", "every": "10m"}, "group_by": "g"},
        "few": {"window": "1h", "group_by": "g", "max_groups": 2},
    }
    job = running(edition, step=100_000)
    job.define(summaries)
    job.count(1000)

    def by_window():
        totals = Counter()
        for topic in (None, *map(job.job.fold_topic, job.job.output.keep.folds)):
            for each in job.scenario.summaries(topic=topic):
                totals[topic, each["summary"], each["window"]["start"]] += each["count"]
        return totals

    before = by_window()
    job.command("rebuild", "hops", *between(START + 2 * HOUR, START + 3 * HOUR))
    job.command("rebuild", "hops", "--from", iso_time(START + 27 * HOUR))
    job.command("rebuild", "few")
    assert by_window() == before
    job.count(100)
    events = job.ledger().summarised
    assert job.scenario.totals() == {"hops": 3 * events, "few": events}


def test_a_range_whose_input_is_gone_is_refused_and_the_rest_can_be_rebuilt(running):
    job = running()
    job.count(900)
    job.expire(job.scenario.topic, through=100)
    with pytest.raises(UsageError, match=r"retention has deleted.*whole from 2023-11-14T23:3.*--force"):
        job.command("rebuild", "minutes", "--from", iso_time(START))
    with pytest.raises(UsageError, match="--force"):
        job.command("rebuild", "ever")
    assert "This replaces minutes from 2023-11-14T23:3" in job.command("rebuild", "minutes")
    job.check(audit=False)


def with_a_backfill_as_the_oldest_input(job):
    """Ten hours, then a backfill of the first minutes, then two more hours. Retention deletes the ten hours."""
    job.count(360)
    backfill = [{"id": 1, "ts": START + 1000 * index, "g": 0, "keep": True} for index in range(240)]
    job.scenario.produce(backfill)
    for event in backfill:
        job.traffic.expect(event)
    job.count(72)
    job.expire(job.scenario.topic, through=120)


def test_a_backfill_at_the_start_of_the_input_does_not_pass_for_all_of_its_time(running):
    job = running(step=100_000)
    with_a_backfill_as_the_oldest_input(job)
    with pytest.raises(UsageError, match=r"would go from 1 events to 0.*retention.*Nothing was changed") as refusal:
        job.command("rebuild", "minutes")
    job.command("rebuild", "minutes", "--from", re.search(r"--from (\S+)\. ", str(refusal.value))[1])
    job.check(audit=False)


@pytest.mark.slow
def test_repair_keeps_such_windows_and_force_replaces_them(running):
    job = running(step=100_000)
    with_a_backfill_as_the_oldest_input(job)
    job.delete_topic(job.job.state_topic)
    assert "minutes: counted again from 2023-11-1" in job.command("repair", "--yes")
    assert job.published()[0] == job.traffic.counts
    job.command("rebuild", "minutes", "--force")
    assert total(job, "minutes") < job.traffic.ledger.summarised - 250


@pytest.mark.parametrize(
    "command", [("drop", "minutes"), pytest.param(("reset", "--keep-summaries", "--yes"), marks=pytest.mark.slow)]
)
def test_sealed_parts_have_sketches_where_only_finals_do(running, command):
    job = running(output={"sketches": "final", "format": "msgpack"})
    job.count(100)
    job.command(*command)
    (whole,) = Query(job.job, "minutes").run()
    ids = sum(n for key, n in job.traffic.sums.items() if key[0] == "minutes")
    assert (whole.without_sketch, whole.record()["metrics"]["ids"]["sum"]) == (0, ids)


def test_a_job_file_that_cannot_read_the_input_wipes_nothing(running):
    job = running()
    job.count(300)
    job.define(input={"timestamp": "mistyped"})
    with pytest.raises(InputError, match="Nothing was changed"):
        job.command("rebuild", "minutes")
    job.define()
    job.check()


def test_a_dropped_summary_keeps_its_windows_and_goes_on_exactly(running):
    job = running(late_every=20)
    job.count(500)
    for _ in range(2):
        job.command("drop", "minutes")
    job.count(500)
    assert job.published() == (job.traffic.counts, +job.traffic.sums)
    assert job.published(job.job.fold_topic("1d"))[0] == job.traffic.expected_in("1d")[0]


def test_a_summary_can_be_redefined_after_a_drop(running):
    job = running()
    job.count(500)
    edited = {"minutes": SUMMARIES["minutes"] | {"window": "7m"}, "ever": SUMMARIES["ever"] | {"group_by": []}}
    job.define(edited)
    with pytest.raises(StateError, match="`ksketch drop`") as refusal:
        job.run()
    assert "reset" not in str(refusal.value)
    with pytest.raises(UsageError, match="Did you mean 'minutes'"):
        job.command("drop", "minuts")
    assert "Its windows keep" in job.command("drop", "minutes")
    assert "deletes its all-time totals" in job.command("drop", "ever")
    before = job.traffic.ledger.summarised
    job.count(100)
    assert job.scenario.totals() == {
        "minutes": job.traffic.ledger.summarised,
        "ever": job.traffic.ledger.summarised - before,
    }
    for name in edited:
        job.command("rebuild", name)
        assert total(job, name) == job.traffic.ledger.summarised
    assert len(job.scenario.summaries("ever")) == 1
