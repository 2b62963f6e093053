"""Kafka through its own client, with nothing of ksketch's in between."""

import json
import time
from contextlib import closing

from confluent_kafka import Consumer, Producer, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ConfigSource, NewTopic

from harness.scenario import retrying, wait_for


class Cluster:
    def __init__(self, bootstrap):
        self.bootstrap = bootstrap
        self.settings = {"bootstrap.servers": bootstrap, "log_level": 0}
        self.admin = AdminClient(self.settings)

    def topics(self, prefix):
        """Partition counts by name."""
        listed = self.admin.list_topics(timeout=30).topics
        return {name: len(topic.partitions) for name, topic in sorted(listed.items()) if name.startswith(prefix)}

    def own_settings(self, topic):
        """Those that are not left to the broker."""
        resource = ConfigResource("topic", topic)
        entries = retrying(lambda: self.admin.describe_configs([resource])[resource].result()).values()
        return {e.name: e.value for e in entries if ConfigSource(e.source) == ConfigSource.DYNAMIC_TOPIC_CONFIG}

    def topic_id(self, topic):
        return str(retrying(lambda: self.admin.describe_topics(TopicCollection([topic]))[topic].result()).topic_id)

    def create(self, topic, partitions, settings=None):
        self.admin.create_topics([NewTopic(topic, partitions, config=settings or {})])[topic].result()
        wait_for(lambda: self.topics(topic).get(topic) == partitions)

    def delete(self, prefix):
        for topic in self.topics(prefix):
            self.admin.delete_topics([topic])[topic].result()
        wait_for(lambda: not self.topics(prefix))

    def consumer(self, group, **settings):
        quick = {"enable.auto.commit": False, "fetch.wait.max.ms": 10}
        return closing(Consumer({**self.settings, "group.id": group, **quick, **settings}))

    def producer(self, **settings):
        return Producer({**self.settings, "enable.idempotence": True, **settings})

    def send(self, topic, values):
        """Deals the values round the partitions."""
        producer, partitions = self.producer(), self.topics(topic)[topic]
        for index, value in enumerate(values):
            producer.produce(topic, value, partition=index % partitions)
        assert producer.flush(60) == 0

    def read(self, topic):
        """The committed records, in order within each partition."""
        unread, records = set(range(self.topics(topic)[topic])), []
        with self.consumer(f"{topic}-reader", **{"enable.partition.eof": True}) as consumer:
            consumer.assign([TopicPartition(topic, index, 0) for index in unread])
            deadline = time.monotonic() + 90
            while unread:
                assert time.monotonic() < deadline, f"cannot read {topic} to its end"
                for message in consumer.consume(5000, 0.02):
                    if message.error() is None:
                        records.append(message)
                    elif message.error().name() == "_PARTITION_EOF":
                        unread.discard(message.partition())
        return records

    def newest(self, topic):
        """The newest summary record of each key."""
        return {message.key(): json.loads(message.value()) for message in self.read(topic)}
