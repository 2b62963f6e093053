"""Admin calls: looking at topics and creating them."""

import logging
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from ksketch.errors import AccessError, ClusterError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import connection_failure, raise_if_denied
from ksketch.kafka.topic_fallbacks import differences, fallbacks

TIMEOUT = 10.0
_CONNECT_SECONDS = 6.0
_REFUSED_SECONDS = 2.0
_UNANSWERED = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT, KafkaError.REQUEST_TIMED_OUT)
_REFUSED_SETTINGS = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)

log = logging.getLogger("ksketch.kafka")


@dataclass(frozen=True)
class TopicSettings:
    partitions: int
    config: dict[str, str]


class Admin:
    """Connects when made, and raises KsketchError within seconds if it cannot."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._clock = connection, connection.clock
        self._errors: list[KafkaError] = []
        self._denied: set[str] = set()
        self.client = connection.admin(self._errors.append)
        started = self._clock.monotonic()
        while True:
            try:
                self.client.list_topics(connection.topics[-1], timeout=1)
                return
            except KafkaException:
                self.client.poll(0)
            all_down = any(error.code() == KafkaError._ALL_BROKERS_DOWN for error in self._errors)
            if self._clock.monotonic() - started > (_REFUSED_SECONDS if all_down else _CONNECT_SECONDS):
                raise connection_failure(connection, self._errors)

    def partition_counts(self, topics: Iterable[str], timeout: float = TIMEOUT) -> dict[str, int]:
        """Of those topics that exist."""
        self.client.poll(0)
        self._errors.clear()
        counts = {}
        for topic in topics:
            found = self.client.list_topics(topic, timeout=timeout).topics[topic]
            if found.error is None:
                counts[topic] = len(found.partitions)
            elif found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise_if_denied(self.connection, found.error, topic)
                raise KafkaException(found.error)
        return counts

    def counts_if_allowed(self, topics: Iterable[str], timeout: float = TIMEOUT) -> dict[str, int]:
        """As `partition_counts`, for topics that a reader can do without. It warns once of each that is denied."""
        counts: dict[str, int] = {}
        for topic in topics:
            if topic in self._denied:
                continue
            try:
                counts |= self.partition_counts([topic], timeout)
            except AccessError:
                self._denied.add(topic)
                log.warning("Kafka denies access to the topic %s. Going on without it: see docs/security.md", topic)
        return counts

    def replica_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Of those topics that exist, the fewest that any partition has."""
        found = {topic: self.client.list_topics(topic, timeout=TIMEOUT).topics[topic].partitions for topic in topics}
        return {topic: min(len(each.replicas) for each in found[topic].values()) for topic in found if found[topic]}

    def input_topics(self, job: Job, timeout: float = TIMEOUT) -> dict[str, int]:
        """The partition count of each input topic that exists."""
        return self.matching(job.input.named_topics, job.reads if job.input.patterns else None, timeout)

    def matching(
        self, named: list[str], also: Callable[[str], bool] | None, timeout: float = TIMEOUT
    ) -> dict[str, int]:
        """The partition counts of the named topics that exist, and of those that `also` accepts."""
        counts = self.partition_counts(named, timeout)
        if also is not None:
            everything = self.client.list_topics(timeout=timeout).topics
            counts |= {name: len(topic.partitions) for name, topic in everything.items() if also(name)}
        return dict(sorted(counts.items()))

    def topic_ids(self, topics: list[str], timeout: float = TIMEOUT) -> dict[str, str]:
        """Of those topics whose id the cluster will tell."""
        ids = {}
        for topic, future in self.client.describe_topics(TopicCollection(topics), request_timeout=timeout).items():
            if _is_told(future) and (uuid := future.result().topic_id).get_most_significant_bits():
                ids[topic] = str(uuid)
        return ids

    def configs(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """Of those topics whose settings the cluster will tell."""
        resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in topics]
        futures = self.client.describe_configs(resources, request_timeout=TIMEOUT) if resources else {}
        return {
            resource.name: {key: entry.value for key, entry in future.result().items()}
            for resource, future in futures.items()
            if _is_told(future)
        }

    def client_ids(self, groups: list[str]) -> dict[str, list[str]]:
        """Of the members of each consumer group."""
        members: dict[str, list[str]] = {group: [] for group in groups}
        for group, future in self.client.describe_consumer_groups(groups, request_timeout=3 * TIMEOUT).items():
            try:
                members[group] = [member.client_id for member in future.result().members]
            except KafkaException as error:
                if error.args[0].code() != KafkaError.GROUP_ID_NOT_FOUND:
                    raise
        return members

    def set_config(self, topic: str, config: dict[str, str]) -> str | None:
        """Changes these settings, or as many as the cluster's policy allows. Returns Kafka's reason if it refuses."""

        def alter(config: dict[str, str]) -> KafkaError | None:
            entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in config.items()]
            resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
            return _error_of(self.client.incremental_alter_configs([resource], request_timeout=TIMEOUT)[resource])

        error = _fall_back(topic, config, alter(config), alter, may_keep_longer=False)
        return None if error is None else error.str().rstrip(".")

    def create(self, topics: dict[str, TopicSettings], replication: int | None = None) -> None:
        """Creates topics and waits until they can be seen. Another worker may be doing the same.

        Where the cluster's policy refuses a setting that the job can do without, it warns and does without.
        """

        def request(configs: dict[str, dict[str, str]]) -> dict[str, KafkaError | None]:
            new = [NewTopic(name, topics[name].partitions, replication or -1, config=configs[name]) for name in configs]
            futures = self.client.create_topics(new, request_timeout=3 * TIMEOUT)
            return {name: _error_of(future) for name, future in futures.items()}

        def create_one(name: str, config: dict[str, str]) -> KafkaError | None:
            return request({name: config})[name]

        for name, first in request({name: topic.config for name, topic in topics.items()}).items():
            error = _fall_back(name, topics[name].config, first, partial(create_one, name), may_keep_longer=True)
            if error is not None and error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                needs = [f"{topics[name].partitions} partitions"]
                needs += [f"{key}={value}" for key, value in topics[name].config.items()]
                advice = ", or change `output` to what the cluster allows" if error.code() in _REFUSED_SETTINGS else ""
                raise ClusterError(
                    f"The topic {name!r} does not exist, and Kafka would not create it: "
                    f"{error.str().rstrip('.')}. Create it with {', '.join(needs)}{advice}."
                )
        deadline = self._clock.monotonic() + 3 * TIMEOUT
        while missing := topics.keys() - self.partition_counts(topics).keys():
            if self._clock.monotonic() > deadline:
                raise ClusterError(f"Kafka created {', '.join(missing)} but does not list it. Try again.")
            self._clock.sleep(0.1)


def _error_of(future: Future[Any]) -> KafkaError | None:
    failure = future.exception()
    return None if failure is None else failure.args[0]


def _is_told(future: Future[Any]) -> bool:
    """A refusal is an answer. Silence is not, and raises: taken for one, it would turn off a check."""
    if (error := _error_of(future)) is not None and error.code() in _UNANSWERED:
        raise KafkaException(error)
    return error is None


def _fall_back(
    topic: str,
    wanted: dict[str, str],
    error: KafkaError | None,
    attempt: Callable[[dict[str, str]], KafkaError | None],
    may_keep_longer: bool,
) -> KafkaError | None:
    """`error` is the answer to the wanted settings. Returns the answer to the last that were tried."""
    for config in fallbacks(wanted, may_keep_longer):
        if error is None or error.code() not in _REFUSED_SETTINGS:
            break
        if (error := attempt(config)) is None:
            log.warning(
                "Kafka's policy refuses settings of %s, which does without: %s", topic, differences(wanted, config)
            )
    return error
