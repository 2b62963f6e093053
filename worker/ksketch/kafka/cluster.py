"""Admin calls: looking at topics and creating them."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.kafka.clients import admin_client
from ksketch.kafka.failures import connection_failure, raise_if_denied

TIMEOUT = 10.0
_CONNECT_SECONDS = 6.0
_REFUSED_SECONDS = 2.0


@dataclass(frozen=True)
class TopicSettings:
    partitions: int
    config: dict[str, str]


class Cluster:
    """Connects when made, and raises KsketchError within seconds if it cannot."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._errors: list[KafkaError] = []
        self.admin = admin_client(job, self._errors.append)
        started = time.monotonic()
        while True:
            try:
                self.admin.list_topics(job.summary_topic, timeout=1)
                return
            except KafkaException:
                self.admin.poll(0)
            all_down = any(error.code() == KafkaError._ALL_BROKERS_DOWN for error in self._errors)
            if time.monotonic() - started > (_REFUSED_SECONDS if all_down else _CONNECT_SECONDS):
                raise connection_failure(job, self._errors)

    def partition_counts(self, topics: Iterable[str], timeout: float = TIMEOUT) -> dict[str, int]:
        """Of those topics that exist."""
        self.admin.poll(0)
        self._errors.clear()
        counts = {}
        for topic in topics:
            found = self.admin.list_topics(topic, timeout=timeout).topics[topic]
            if found.error is None:
                counts[topic] = len(found.partitions)
            elif found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise_if_denied(self.job, found.error, topic)
                raise KafkaException(found.error)
        return counts

    def input_topics(self, timeout: float = TIMEOUT) -> dict[str, int]:
        """The partition count of each input topic that exists."""
        counts = self.partition_counts(self.job.input.named_topics, timeout)
        if self.job.input.patterns:
            everything = self.admin.list_topics(timeout=timeout).topics
            counts |= {name: len(topic.partitions) for name, topic in everything.items() if self.job.reads(name)}
        return dict(sorted(counts.items()))

    def topic_ids(self, topics: list[str], timeout: float = TIMEOUT) -> dict[str, str]:
        """Of those topics whose id the cluster will tell."""
        ids = {}
        for topic, future in self.admin.describe_topics(TopicCollection(topics), request_timeout=timeout).items():
            if future.exception() is None and (uuid := future.result().topic_id).get_most_significant_bits():
                ids[topic] = str(uuid)
        return ids

    def configs(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """Of those topics whose settings the cluster will tell."""
        resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in topics]
        futures = self.admin.describe_configs(resources, request_timeout=TIMEOUT) if resources else {}
        return {
            resource.name: {key: entry.value for key, entry in future.result().items()}
            for resource, future in futures.items()
            if future.exception() is None
        }

    def create(self, topics: dict[str, TopicSettings]) -> None:
        """Creates topics and waits until they can be seen. Another worker may be doing the same."""
        replication = self.job.output.replication or -1
        wanted = [NewTopic(name, topic.partitions, replication, config=topic.config) for name, topic in topics.items()]
        for name, future in self.admin.create_topics(wanted, request_timeout=3 * TIMEOUT).items():
            failure = future.exception()
            if failure is not None and failure.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                partitions, config = topics[name].partitions, topics[name].config
                needs = [f"{partitions} partitions"] * (partitions > 0) + [f"{k}={v}" for k, v in config.items()]
                raise ClusterError(
                    f"The topic {name!r} does not exist, and Kafka would not create it: "
                    f"{failure.args[0].str().rstrip('.')}. Create it{' with ' if needs else ''}{', '.join(needs)}."
                )
        deadline = time.monotonic() + 3 * TIMEOUT
        while missing := topics.keys() - self.partition_counts(topics).keys():
            if time.monotonic() > deadline:
                raise ClusterError(f"Kafka created {', '.join(missing)} but does not list it. Try again.")
            time.sleep(0.1)
