"""A job on real Kafka whose workers and commands run in this process, which is quicker than starting them."""

import threading
from collections import Counter
from contextlib import contextmanager

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from typer.testing import CliRunner

from harness.scenario import wait_for
from harness.traffic import SUMMARIES
from ksketch.cli import app
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.operations.status import read_status
from ksketch.runner.worker import Worker
from ksketch.subscriber.query import Query
from ksketch.verification.audit import Audit
from ksketch.wire.bookmarks import Ledger


class RunningJob:
    def __init__(self, scenario, traffic, edition):
        self.scenario, self.traffic, self.edition = scenario, traffic, edition

    @property
    def job(self):
        return self.scenario.job

    @property
    def connection(self):
        return Connection.of(self.job)

    def define(self, summaries=SUMMARIES, **sections):
        sections["input"] = {"timestamp": "ts", **sections.get("input", {})}
        sections["output"] = {"partitions": 2, **sections.get("output", {})}
        self.scenario.define(summaries, edition=self.edition, **sections)

    def run(self, role="both"):
        Worker(self.job, role, until_end=True).run()

    def count(self, records):
        self.traffic.send(records)
        self.run()

    @contextmanager
    def worker(self, role="both"):
        """Runs one meanwhile. It gives a list for the error that ends it, if any does."""
        worker, failures = Worker(self.job, role), []

        def run():
            try:
                worker.run()
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            wait_for(lambda: worker.ready or failures)
            yield failures
        finally:
            worker.stop()
            thread.join(90)

    def command(self, name, *arguments, typed=None):
        """What it printed. An error is raised."""
        result = CliRunner().invoke(app, [name, str(self.scenario.job_file), *arguments], input=typed)
        if result.exception is not None and not isinstance(result.exception, SystemExit):
            raise result.exception
        return result.output

    def ledger(self):
        return Ledger(**read_status(self.job)["ledger"])

    def published(self, topic=None):
        """Counts and sums of ids, by summary, window and group."""
        counts, sums = self.traffic.published(topic)
        return tuple(
            Counter({key: n for key, n in each.items() if n and key[0] in SUMMARIES}) for each in (counts, sums)
        )

    def check(self, audit=True):
        """The windows, hours, days, roll-ups and the ledger are exact, and an audit agrees."""
        traffic, job = self.traffic, self.job
        assert self.published() == (traffic.counts, +traffic.sums)
        for fold in job.output.keep.folds:
            assert self.published(job.fold_topic(fold)) == tuple(map(Counter.__pos__, traffic.expected_in(fold)))
        assert self.ledger() == traffic.ledger
        for name in job.summaries:
            expected = sum(count for key, count in traffic.counts.items() if key[0] == name)
            assert [(each.count, each.complete) for each in Query(job, name).run()] == [(expected, True)]
        if audit:
            auditing = Audit(job, [], None, None)
            findings = [finding for _, finding in auditing.run()]
            assert findings and all(finding.holds for finding in findings) and not auditing.not_checked

    def delete_group(self):
        self.scenario.admin.delete_consumer_groups([self.job.name])[self.job.name].result()

    def set_offsets(self, offsets):
        partitions = [TopicPartition(self.scenario.topic, index, offset) for index, offset in offsets.items()]
        request = ConsumerGroupTopicPartitions(self.job.name, partitions)
        self.scenario.admin.alter_consumer_group_offsets([request])[self.job.name].result()

    def expire(self, topic, through=None):
        """Deletes each partition's records before an offset, or all of them."""
        partitions = len(self.scenario.admin.list_topics(topic, timeout=30).topics[topic].partitions)
        with Offsets(self.connection) as offsets:
            ends = offsets.ends(all_partitions({topic: partitions}))
        wanted = [TopicPartition(*name, through or end) for name, end in ends.items()]
        for future in self.scenario.admin.delete_records(wanted).values():
            future.result()

    def delete_topic(self, topic):
        admin = self.scenario.admin
        admin.delete_topics([topic])[topic].result()
        wait_for(lambda: topic not in admin.list_topics(timeout=30).topics)

    def write(self, topic, value, key=None):
        self.scenario.producer.produce(topic, value, key, partition=0)
        assert self.scenario.producer.flush(30) == 0
