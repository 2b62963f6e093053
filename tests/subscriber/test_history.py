"""Readers of an edition 2 job on real Kafka: the index, folded windows, live drafts and what has expired."""

from contextlib import closing

import pytest
from confluent_kafka.admin import NewPartitions

import ksketch
from harness.jobs import ksketch as command
from harness.scenario import wait_for
from ksketch.dashboard.server import Dashboard
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.present import Present
from tests.support.history import DAY, HOUR, INPUT, METRICS, MINUTE, MINUTES, T0, History, ask, fetch, shown


def test_a_backfill_is_read_from_the_coarsest_topics_and_only_where_it_lies(scenario):
    history = History(scenario, {"s": MINUTES, "ever": {"metrics": METRICS}})
    job, end = scenario.job, 3 * DAY + 150 * MINUTE
    history.run(0, end)
    history.run(100 * MINUTE, 110 * MINUTE)  # Late for their minutes, their hour and their day.
    assert history.check() == ["1d", "1h", ""]
    assert history.check(95 * MINUTE, end - 45 * MINUTE) == ["", "1h", "1d", "1h", ""]
    assert history.check(end - HOUR) == [""]
    history.check(name="ever")
    assert history.query(by=["g"]).answers == {group: history.truth(group=group) for group in (0, 1)}
    with Catalog(job) as catalog:
        catalog.refresh()
        ranges = catalog.ranges({job.summary_topic: {"s": [(T0 + 2 * DAY, T0 + 2 * DAY + HOUR)]}})
    assert 60 <= sum(last - first for spans in ranges.values() for first, last in spans) < end // MINUTE / 2
    with closing(Present(job)) as present:
        records = []
        wait_for(lambda: [records.extend(present.poll(0)) for _ in range(10)] and present.caught_up)
    assert 2 < sum(each["summary"] == "s" for each in records) < end // MINUTE * 0.75
    assert max(each["count"] for each in records) == len(history.events)

    dashboard = Dashboard(job, memory=400_000)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert shown(url, "range=all") == history.truth()
        assert shown(url, "range=1h") == history.truth(end - HOUR)
        assert len(ask(url, "view?summary=s")["series"]) == 75
        edges = "from=2023-11-15T01:35:00Z&to=2023-11-15T03:00:00Z"
        assert shown(url, f"{edges}&group=%7B%22g%22:1%7D") == history.truth(95 * MINUTE, 3 * HOUR, group=1)
        assert [each["count"] for each in ask(url, f"groups?summary=s&{edges}")["groups"]] == [48, 47]
        history.run(101 * MINUTE, 102 * MINUTE)
        wait_for(lambda: shown(url, edges) == history.truth(95 * MINUTE, 3 * HOUR))
        wait_for(lambda: shown(url, "range=all") == history.truth())
        assert dashboard.store.size <= 300_000

    history.expire(job.summary_topic)
    assert "" not in history.check(0, 4 * DAY)
    history.check()
    history.check(name="ever")
    cut = history.query(95 * MINUTE, DAY)
    assert cut.answers == {None: history.truth(2 * HOUR, DAY)} and not cut.complete
    assert "would be whole for 2023-11-15T01:00:00Z to 2023-11-16T00:00:00Z" in cut.warnings[0]
    done = command("query", scenario.job_file, "s", "--from", "2023-11-15T01:10", "--to", "2023-11-15T01:20")
    assert not done.stdout and "no longer kept" in done.stderr and "Nothing is left" in done.stderr


def test_audit_checks_folded_windows_and_says_what_has_expired(scenario):
    history = History(scenario, {"s": MINUTES, "ever": {"metrics": METRICS}})
    history.run(0, DAY + 90 * MINUTE, 10 * MINUTE)
    report = history.audit()
    assert (
        "s 1h 2023-11-16T01:00:00Z" in report and "s 1d 2023-11-15T00:00:00Z" in report and "Not checked" not in report
    )
    history.expire(scenario.job.summary_topic)
    report = history.audit()
    assert "Not checked: 153 windows that are no longer kept" in report and "ever all time" in report
    victim = next(m for m in scenario.read(scenario.job.fold_topic("1h")) if b'"final":true' in m.value())
    scenario.producer.produce(
        victim.topic(), victim.value().replace(b'"count":3', b'"count":4'), victim.key(), victim.partition()
    )
    scenario.producer.flush(30)
    failed = command("audit", scenario.job_file)
    assert failed.returncode == 1 and "WRONG  s 1h" in failed.stdout


def test_history_from_before_an_upgrade_stays_whole_and_is_indexed(scenario):
    history = History(scenario, {"s": MINUTES}, edition=1)
    history.run(0, 10 * HOUR + 30 * MINUTE)
    dashboard = Dashboard(scenario.job, memory=100_000)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert shown(url, "range=all") == history.truth() and len(dashboard.store.windows["s"]) < 100
    scenario.define({"s": MINUTES}, input=INPUT, edition=2)
    assert history.check() == [""]
    history.run(10 * HOUR + 30 * MINUTE, 14 * HOUR)
    assert history.check() == ["", "1h", ""]
    assert "hours and days from before the job folded them" in history.audit()
    with Catalog(scenario.job) as catalog:
        catalog.refresh()
        assert not any(catalog.ranges({scenario.job.summary_topic: {"s": [(0, 1)]}}).values())
    # An open window's final then goes to another partition than its draft did.
    scenario.admin.create_partitions([NewPartitions(scenario.job.summary_topic, 16)])[
        scenario.job.summary_topic
    ].result()
    history.run(14 * HOUR, 14 * HOUR + 30 * MINUTE)
    history.check(13 * HOUR + 30 * MINUTE)
    scenario.admin.delete_topics([scenario.job.index_topic])[scenario.job.index_topic].result()
    wait_for(lambda: scenario.job.index_topic not in scenario.admin.list_topics(timeout=30).topics)
    assert history.check() == [""]


def test_groups_that_overflow_only_in_a_fold_come_from_the_finer_windows(scenario):
    history = History(scenario, {"s": MINUTES | {"max_groups": 3}})
    history.run(0, DAY + HOUR, 10 * MINUTE, group=lambda index: index % 5)
    assert history.check()[0] == "1d"
    assert history.query(by=["g"]).answers == {group: history.truth(group=group) for group in range(5)}
    dashboard = Dashboard(scenario.job)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert shown(url, "group=%7B%22g%22:4%7D") == history.truth(group=4)


def test_a_reset_in_a_shared_topic_voids_what_came_before(scenario):
    history = History(scenario, {"s": MINUTES}, output={"topic": f"{scenario.name}-shared"})
    history.run(0, 90 * MINUTE)
    wait_for(lambda: command("reset", scenario.job_file, "--yes").returncode == 0)
    history.run(90 * MINUTE, 100 * MINUTE)
    history.check(10 * MINUTE, 50 * MINUTE)
    history.check()


def test_a_hopping_query_takes_no_draft_that_a_flush_left_behind(scenario):
    history = History(scenario, {"s": MINUTES | {"window": {"size": "1h", "every": "10m"}}})
    history.run(0, 125 * MINUTE)
    assert history.check() == ["1d", "1h", ""]
    scenario.start()
    history.send(125 * MINUTE, 155 * MINUTE)
    # The window from 02:00 has a draft with 5 events, and the one that ends at 02:30 is final.
    wait_for(lambda: history.query().answers == {None: history.truth(0, 150 * MINUTE)}, scenario.logs)
    late = history.query(0)
    assert late.answers == {None: history.truth(0, 2 * HOUR)} and "ends at 2023-11-15T02:00:00Z" in late.warnings[0]
    assert "open windows whose drafts are behind the input" in history.audit()
    dashboard = Dashboard(scenario.job)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded and shown(url, "range=all")[0] == 155)
        assert shown(url, "range=1h")[0] == 55


def test_live_drafts_reach_subscribers_the_dashboard_and_its_export(scenario):
    history = History(scenario, {"s": MINUTES, "ever": {"metrics": METRICS}}, output={"drafts": "1h"})
    job = scenario.job
    history.run(0, 90_000, 1000)
    scenario.start()
    history.send(90_000, 100_000, 1000)

    def newest(**options):
        records = list(ksketch.subscribe(scenario.bootstrap, job.summary_topic, until_end=True, **options))
        return {(each.summary, each.span, each.group.get("g")): each for each in records}

    wait_for(lambda: sum(each.count for each in newest(live=True).values()) == 200, scenario.logs)
    assert sum(each.count for each in newest().values()) == 180
    for record in newest(live=job.live_topic, totals=True).values():
        assert (record.metrics["v"].sketch_bytes is not None) == record.final
    with pytest.raises(ksketch.UsageError, match="live='NAME-live'"):
        ksketch.subscribe(scenario.bootstrap, "shared", live=True)
    assert "all-time  open  count=100" in command("watch", scenario.job_file, "--until-end").stdout

    dashboard = Dashboard(job)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert 'summary="ever"} 100.0' in fetch(f"{url}metrics").read().decode()
        assert ask(url, "view?summary=ever")["total"]["metrics"]["v"]["sum"] == history.truth()[1]
        view = ask(url, "view?summary=s")
        assert (view["total"]["count"], view["total"]["metrics"]["v"]["count"]) == (100, 90)
        assert (view["only_counted"], view["notes"]) == (10, [])
        point = ask(url, "view?summary=s&group=%7B%22g%22:1%7D")["series"][-1]
        assert (point["count"], point["metrics"]["v"]["sum"]) == history.truth(MINUTE, group=1)
