"""A job's topics and offsets as the release left them, saved to a file and loaded into another broker."""

import gzip
from itertools import groupby
from pathlib import Path

import msgpack
from confluent_kafka import TopicPartition

from harness.scenario import retrying
from tests.release.cluster import Cluster
from tests.release.long_job import LongJob

FILE = Path(__file__).with_name("golden") / "topics-d31b608.msgpack.gz"
NAME = "golden-d31b608"
GROUPS = {NAME: f"{NAME}-in", f"{NAME}-merge": f"{NAME}-partials"}
VERSION = b"\x01"


def golden_job(cluster, folder):
    return LongJob(cluster, folder, NAME, output={"partitions": 2})


def record_topics(release, folder, bootstrap):
    cluster = Cluster(bootstrap)
    job = golden_job(cluster, folder)
    cluster.create(job.input, 2)
    for count, late, role in ((600, 0, "both"), (400, 8, "both"), (300, 8, "sketch")):
        job.send(count, late)
        release.output("run", job.file, "--until-end", "--role", role)
    job.send(50)
    saved = {"made": job.made, "topics": {}, "offsets": {}}
    for topic, partitions in cluster.topics(NAME).items():
        records = [(m.partition(), m.offset(), m.key(), m.value(), m.headers()) for m in cluster.read(topic)]
        about = {"id": cluster.topic_id(topic), "partitions": partitions, "settings": cluster.own_settings(topic)}
        saved["topics"][topic] = about | {"records": sorted(records)}
    for group, topic in GROUPS.items():
        with cluster.consumer(group) as consumer:
            asked = [TopicPartition(topic, index) for index in range(saved["topics"][topic]["partitions"])]
            saved["offsets"][group] = [(e.partition, e.offset, e.metadata) for e in consumer.committed(asked, 30)]
    FILE.parent.mkdir(exist_ok=True)
    FILE.write_bytes(gzip.compress(VERSION + msgpack.packb(saved), mtime=0))


def load_topics(cluster, folder):
    """The job, ready to go on. Only the topics' ids differ from what was saved, since the broker picks those."""
    data = gzip.decompress(FILE.read_bytes())
    assert data[:1] == VERSION
    cluster.delete(NAME)
    for topic, saved in msgpack.unpackb(data[1:])["topics"].items():
        cluster.create(topic, saved["partitions"], saved["settings"])
        # Checkpoints and bookmarks hold ids as plain text, and all ids have one length.
        old_id, new_id = saved["id"].encode(), cluster.topic_id(topic).encode()
        assert len(old_id) == len(new_id)
        data = data.replace(old_id, new_id)
    saved = msgpack.unpackb(data[1:])
    producer = cluster.producer(**{"transactional.id": f"{NAME}-loader", "retry.backoff.ms": 10})
    producer.init_transactions(60)
    for topic, about in saved["topics"].items():
        _write(producer, topic, about["records"])
    for topic in GROUPS.values():
        loaded = sorted([each.partition(), each.offset()] for each in cluster.read(topic))
        assert loaded == [record[:2] for record in saved["topics"][topic]["records"]], "stored offsets would be wrong"
    for group, offsets in saved["offsets"].items():
        _commit(cluster, group, [TopicPartition(GROUPS[group], *each) for each in offsets])
    job = golden_job(cluster, folder)
    job.made = saved["made"]
    return job


def _write(producer, topic, records):
    """Each run of offsets is a transaction, whose marker makes the gap that the original's made."""
    for _, run in groupby(enumerate(records), lambda each: (each[1][0], each[1][1] - each[0])):
        producer.begin_transaction()
        for _, (partition, _, key, value, headers) in run:
            producer.produce(topic, value, key, partition, headers=list(map(tuple, headers or [])))
        producer.commit_transaction(60)


def _commit(cluster, group, offsets):
    with cluster.consumer(group) as consumer:
        retrying(lambda: consumer.commit(offsets=offsets, asynchronous=False))
