"""Every reader on real Kafka, when partitions are added and when published records are replaced or removed."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from confluent_kafka.admin import NewPartitions

import ksketch
from harness.release import release_command
from harness.scenario import wait_for
from ksketch.kafka.clock import Clock
from ksketch.subscriber.catalog import Catalog
from ksketch.verification.audit import Audit
from tests.support.commands import invoke
from tests.support.history import HOUR, INPUT, METRICS, MINUTE, MINUTES, T0, History, fetch, shown
from tests.support.rewriting import Readers, Rewriter, subscribed

SUMMARIES = {"s": MINUTES, "ever": {"group_by": "g", "metrics": METRICS}}
SECOND = 1000


def add_partitions(scenario, count):
    job = scenario.job
    topics = [job.summary_topic, *map(job.fold_topic, job.output.keep.folds), *filter(None, [job.all_time_topic])]
    for future in scenario.admin.create_partitions([NewPartitions(topic, count) for topic in topics]).values():
        future.result()
    for topic in topics:
        wait_for(lambda topic=topic: len(scenario.admin.list_topics(topic, 30).topics[topic].partitions) == count)


def check_everything(history, readers):
    job, count = history.scenario.job, len(history.events)
    places = {}
    for message in history.scenario.read(job.summary_topic):
        places.setdefault(message.key(), set()).add(message.partition())
    assert sum(len(each) > 1 for each in places.values()) > 4
    for name in SUMMARIES:
        history.check(name=name)
        assert subscribed(job, name) == count
    readers.wait_for(s=count, ever=count)
    with closing(Readers(job)) as fresh:
        fresh.wait_for(s=count, ever=count)
    findings = [finding for _, finding in Audit(job, [], None, None).run()]
    assert findings and all(finding.holds or finding.risk for finding in findings)


def many(index):
    return index % 8


@pytest.mark.parametrize("edition", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_partitions_are_added_while_the_readers_run(scenario, monkeypatch, edition):
    monkeypatch.setattr("ksketch.subscriber.feed._LOOK_AGAIN_SECONDS", 0.5)
    history = History(scenario, SUMMARIES, edition=edition)
    history.run(HOUR - 90 * SECOND, HOUR - 30 * SECOND, SECOND, many)
    with closing(Readers(scenario.job)) as readers:
        readers.wait_for(s=60)
        add_partitions(scenario, 7)
        history.run(HOUR - 30 * SECOND, HOUR + 90 * SECOND, SECOND, many)
        check_everything(history, readers)
    if edition == 2:
        assert history.check(0, HOUR) == ["1h"]
        assert subscribed(scenario.job, "s", scenario.job.fold_topic("1h")) == 180


@pytest.mark.slow
def test_partitions_are_added_to_what_the_first_release_wrote(scenario):
    history = History(scenario, SUMMARIES, edition=1)
    scenario.define(SUMMARIES, input=INPUT)  # The release knows no `edition`.
    for start in (0, 90 * SECOND):
        history.send(start, start + 90 * SECOND, SECOND, many)
        assert scenario.start("--until-end", launcher=release_command()).wait() == 0
        add_partitions(scenario, 7 if start else 5)
    with closing(Readers(scenario.job)) as readers:
        check_everything(history, readers)
        history.run(180 * SECOND, 300 * SECOND, SECOND, many)
        check_everything(history, readers)


@pytest.mark.slow
def test_a_running_indexer_and_dashboard_find_new_partitions(scenario, monkeypatch):
    monkeypatch.setattr("ksketch.runner.indexer._LONGEST_PAUSE", 0.5)
    history = History(scenario, SUMMARIES)
    history.run(0, 90 * MINUTE, 20 * SECOND, many)
    job = scenario.job
    with closing(Readers(job)) as readers, ThreadPoolExecutor() as pool:
        readers.wait_for(s=270)
        worker = ksketch.Worker(job)
        pool.submit(worker.run)
        try:
            wait_for(lambda: worker.ready)
            add_partitions(scenario, 7)
            rewriter = Rewriter(scenario)
            moved = [
                (topic, 6, record | {"revision": 99}, True)
                for topic in (job.summary_topic, job.fold_topic("1h"))
                for record, _ in rewriter.standing(topic)
                if record["final"]
            ]
            rewriter.write(moved)
            with Catalog(job) as catalog:
                wait_for(
                    lambda: catalog.refresh() or any(p[1] == 6 for p, _, _ in catalog.zones(job.summary_topic, "s")),
                    seconds=30,
                )
        finally:
            worker.stop()
        readers.wait_for(s=270)
        history.check()


def test_a_catalog_does_not_end_inside_a_transaction(scenario, monkeypatch):
    scenario.define(SUMMARIES)
    scenario.create_topic(2, topic := scenario.job.summary_topic)
    producer = scenario.open_transaction(topic, [0])

    def finish(*_):
        monkeypatch.setattr(Clock, "sleep", lambda *_: None)
        producer.produce(topic, None, b"key", 1)
        producer.commit_transaction(30)

    monkeypatch.setattr("ksketch.subscriber.catalog._SECONDS_FOR_A_PAUSE", 60)
    with Catalog(scenario.job) as catalog:
        monkeypatch.setattr(Clock, "sleep", finish)
        catalog.refresh()
        assert catalog.ends == {(topic, 0): 2, (topic, 1): 2}


@pytest.mark.slow
def test_running_readers_follow_the_commands_themselves(scenario):
    history = History(scenario, SUMMARIES, output={"topic": f"{scenario.name}-shared"})
    history.run(0, 150 * SECOND, SECOND, many)
    history.run(0, 10 * SECOND, SECOND, many)
    with closing(Readers(scenario.job)) as readers:
        readers.wait_for(s=160, ever=160)
        add_partitions(scenario, 5)
        invoke("rebuild", scenario.job_file, "s", "--from", T0, "--to", T0 + 2 * MINUTE)
        assert not any(record["late"] for record in scenario.summaries("s"))
        for name in SUMMARIES:
            invoke("drop", scenario.job_file, name, "--yes")
        readers.wait_for(s=160, ever=0)
        history.run(150 * SECOND, 155 * SECOND, SECOND, many)
        readers.wait_for(s=165, ever=5)
        with closing(Readers(scenario.job)) as fresh:
            fresh.wait_for(s=165, ever=5)
        assert history.query().answers == {None: history.truth()}
        invoke("reset", scenario.job_file, "--yes")
        readers.wait_for(s=0, ever=0)
        ksketch.Worker(scenario.job, until_end=True).run()
        readers.wait_for(s=165, ever=165)


def test_a_rebuild_a_carried_draft_and_a_drop(scenario):
    history = History(scenario, SUMMARIES)
    job = scenario.job
    topic, hours, lasting = job.summary_topic, job.fold_topic("1h"), job.all_time_topic
    history.run(HOUR - 2 * MINUTE, HOUR + 90 * SECOND, SECOND)
    history.run(HOUR - 2 * MINUTE, HOUR - 110 * SECOND, SECOND)
    rewriter = Rewriter(scenario)

    def check(s, ever):
        readers.wait_for(s=s, ever=ever)
        for name, count in (("s", s), ("ever", ever)):
            assert sum(count for count, _ in history.query(name=name).answers.values()) == count
            assert subscribed(job, name) == subscribed(job, name, live=True) == count

    with closing(Readers(job)) as readers:
        check(220, 220)

        # The first hour loses its late parts and group 1. Group 0 is written anew, in another partition.
        changes = []
        for each in (topic, hours):
            for record, partition in rewriter.standing(each):
                if record["window"] and record["window"]["start"] < "2023-11-15T01":
                    if record["late"] or record["group"]["g"] == 1:
                        changes.append((each, partition, record, False))
                    elif record["final"]:
                        changes.append((each, (partition + 1) % 3, record | {"revision": 90}, True))
        rewriter.write(changes)
        check(150, 220)
        assert history.query(0, HOUR).pieces[0].fold == "1h"
        finals = ksketch.subscribe(job.bootstrap, topic, summary="s", final=True, until_end=True)
        assert sum(record.count for record in finals) == 120
        wait_for(lambda: shown(readers.url, "to=2023-11-15T01:00:00Z")[0] == 60)

        # Drafts become late parts. Their live drafts stay in their topic.
        drafts = [(each, *found) for each in (topic, lasting) for found in rewriter.standing(each)]
        drafts = [(each, record, partition) for each, record, partition in drafts if not record["final"]]
        newest = {(r["summary"], r["group"]["g"]): r for each, r, _ in drafts if each == topic}.values()
        rewriter.write([(job.live_topic, 0, record | {"revision": 80}, True) for record in newest])
        carried = [record | {"part": 1000, "late": True, "final": True, "revision": 1} for record in newest]
        changes = [(each, partition, record, False) for each, record, partition in drafts]
        changes += [(topic, 0, record, True) for record in carried]
        changes += [(lasting, 0, record, True) for record in carried if record["window"] is None]
        rewriter.write(changes)
        check(150, 220)

        rewriter.write([(topic, 1, record | {"revision": 1}, True) for record in newest])
        check(180, 440)
        assert 'summary="ever"} 220.0' in fetch(f"{readers.url}metrics").read().decode()
        with closing(Readers(job)) as fresh:
            fresh.wait_for(s=180, ever=440)

        dropped = [(each, *found) for each in (topic, lasting) for found in rewriter.standing(each)]
        rewriter.write([(each, partition, r, False) for each, r, partition in dropped if r["summary"] == "ever"])
        check(180, 0)

    # The index learns of it all, and readers go by it.
    ksketch.Worker(job, until_end=True).run()
    assert history.query(HOUR - 2 * MINUTE, HOUR - MINUTE).answers[None][0] == 30
    with Catalog(job) as catalog:
        catalog.refresh()
        assert max(zone.closed for _, _, zone in catalog.zones(topic, "s")) == T0 + HOUR + MINUTE
