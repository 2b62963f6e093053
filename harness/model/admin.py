"""Stands for confluent_kafka.admin.AdminClient."""

from collections.abc import Callable
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    ConsumerGroupState,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AlterConfigOpType, ConfigResource, ConfigSource, NewPartitions, NewTopic

from harness.model.client import Client, failure
from harness.model.consumer import committed_position
from harness.model.faults import Fault
from harness.model.log import Log, Topic

Futures = dict[Any, Future[Any]]

_DEFAULT_TIMEOUT = 60.0


class AdminClient(Client):
    """A call blocks, and its futures are done when it returns."""

    def poll(self, timeout: float = 0) -> int:
        return 0

    def create_topics(self, topics: list[NewTopic], validate_only: bool = False, **options: Any) -> Futures:
        def create(new: NewTopic) -> None:
            if new.topic in self._cluster.topics:
                raise failure(KafkaError.TOPIC_ALREADY_EXISTS)
            if not validate_only:
                self._cluster.create_topic(new.topic, max(new.num_partitions, 1), new.config)

        return self._each("create_topics", {new.topic: new for new in topics}, create, options)

    def delete_topics(self, topics: list[str], **options: Any) -> Futures:
        def delete(name: str) -> None:
            self._topic(name)
            self._cluster.delete_topic(name)

        return self._each("delete_topics", {name: name for name in topics}, delete, options)

    def create_partitions(self, wanted: list[NewPartitions], **options: Any) -> Futures:
        def add(new: NewPartitions) -> None:
            if new.new_total_count <= len(self._topic(new.topic).logs):
                raise failure(KafkaError.INVALID_PARTITIONS)
            self._cluster.add_partitions(new.topic, new.new_total_count)

        return self._each("create_partitions", {new.topic: new for new in wanted}, add, options)

    def describe_topics(self, topics: TopicCollection, **options: Any) -> Futures:
        def describe(name: str) -> SimpleNamespace:
            topic = self._topic(name)
            partitions = [SimpleNamespace(id=index) for index in range(len(topic.logs))]
            return SimpleNamespace(name=name, topic_id=topic.id, partitions=partitions)

        return self._each("describe_topics", {name: name for name in topics.topic_names}, describe, options)

    def describe_configs(self, resources: list[ConfigResource], **options: Any) -> Futures:
        def describe(resource: ConfigResource) -> dict[str, SimpleNamespace]:
            topic, own, default = (
                self._topic(resource.name),
                ConfigSource.DYNAMIC_TOPIC_CONFIG,
                ConfigSource.DEFAULT_CONFIG,
            )
            return {
                key: SimpleNamespace(name=key, value=value, source=(own if key in topic.overrides else default).value)
                for key, value in topic.config.items()
            }

        return self._each("describe_configs", {each: each for each in resources}, describe, options)

    def incremental_alter_configs(self, resources: list[ConfigResource], **options: Any) -> Futures:
        def alter(resource: ConfigResource) -> None:
            overrides = self._topic(resource.name).overrides
            for entry in resource.incremental_configs:
                if entry.incremental_operation == AlterConfigOpType.DELETE:
                    overrides.pop(entry.name, None)
                else:
                    overrides[entry.name] = entry.value

        return self._each("alter_configs", {each: each for each in resources}, alter, options)

    def delete_records(self, positions: list[TopicPartition], **options: Any) -> Futures:
        def delete(position: TopicPartition) -> SimpleNamespace:
            log = self._log(position)
            if "delete" not in self._topic(position.topic).setting("cleanup.policy"):
                raise failure(KafkaError.POLICY_VIOLATION)
            if position.offset > log.end:
                raise failure(KafkaError.OFFSET_OUT_OF_RANGE)
            log.delete_before(log.end if position.offset == OFFSET_END else position.offset)
            return SimpleNamespace(low_watermark=log.start)

        asked = {TopicPartition(each.topic, each.partition): each for each in positions}
        return self._each("delete_records", asked, delete, options)

    def list_offsets(self, asked: dict[TopicPartition, Any], isolation_level: Any = None, **options: Any) -> Futures:
        def find(position: TopicPartition) -> SimpleNamespace:
            committed_only = isolation_level == IsolationLevel.READ_COMMITTED
            return SimpleNamespace(offset=self._log(position).offset_at(asked[position]._value, committed_only))

        return self._each("list_offsets", {each: each for each in asked}, find, options)

    def describe_consumer_groups(self, names: list[str], **options: Any) -> Futures:
        def describe(name: str) -> SimpleNamespace:
            group = self._cluster.group(name)
            members = [
                SimpleNamespace(
                    member_id=member_id,
                    client_id=member.client_id,
                    group_instance_id=None,
                    assignment=SimpleNamespace(topic_partitions=[TopicPartition(*each) for each in member.owned]),
                )
                for member_id, member in group.members.items()
            ]
            idle = ConsumerGroupState.EMPTY if group.exists else ConsumerGroupState.DEAD
            return SimpleNamespace(group_id=name, members=members, state=ConsumerGroupState.STABLE if members else idle)

        return self._each("describe_groups", {name: name for name in names}, describe, options)

    def delete_consumer_groups(self, names: list[str], **options: Any) -> Futures:
        def delete(name: str) -> None:
            group = self._cluster.group(name)
            if group.members or not group.exists:
                raise failure(KafkaError.NON_EMPTY_GROUP if group.members else KafkaError.GROUP_ID_NOT_FOUND)
            group.forget()

        return self._each("delete_groups", {name: name for name in names}, delete, options)

    def list_consumer_group_offsets(
        self, requests: list[ConsumerGroupTopicPartitions], require_stable: bool = False, **options: Any
    ) -> Futures:
        def find(request: ConsumerGroupTopicPartitions) -> ConsumerGroupTopicPartitions:
            group = self._cluster.group(request.group_id)
            names = [(each.topic, each.partition) for each in request.topic_partitions or ()] or sorted(group.offsets)
            timeout = options.get("request_timeout", _DEFAULT_TIMEOUT)
            if require_stable and not group.settled.wait_for(lambda: group.is_stable(names), timeout):
                raise failure(KafkaError._TIMED_OUT)
            return ConsumerGroupTopicPartitions(group.name, [committed_position(group.offsets, name) for name in names])

        return self._each("list_group_offsets", {each.group_id: each for each in requests}, find, options)

    def alter_consumer_group_offsets(self, requests: list[ConsumerGroupTopicPartitions], **options: Any) -> Futures:
        def alter(request: ConsumerGroupTopicPartitions) -> SimpleNamespace:
            group = self._cluster.group(request.group_id)
            # The call succeeds even so. Only its partitions tell.
            error = KafkaError(KafkaError.UNKNOWN_MEMBER_ID) if group.members else None
            if error is None:
                group.commit(request.topic_partitions)
            answers = [
                SimpleNamespace(topic=each.topic, partition=each.partition, offset=each.offset, error=error)
                for each in request.topic_partitions
            ]
            return SimpleNamespace(group_id=group.name, topic_partitions=answers)

        return self._each("alter_group_offsets", {each.group_id: each for each in requests}, alter, options)

    def _each(self, name: str, items: dict[Any, Any], do: Callable[[Any], Any], options: dict[str, Any]) -> Futures:
        """A request that times out may have been carried out, for any of its items."""
        timed_out = self._call(name, is_request=True) is Fault.TIMEOUT
        futures: Futures = {key: Future() for key in items}
        for key, item in items.items():
            try:
                result = do(item) if not timed_out or self._dice.random() < 0.5 else None
                if timed_out:
                    raise failure(KafkaError._TIMED_OUT)
                futures[key].set_result(result)
            except KafkaException as error:
                futures[key].set_exception(error)
        if timed_out:
            self._scheduler.wait(options.get("request_timeout", _DEFAULT_TIMEOUT))
        return futures

    def _topic(self, name: str) -> Topic:
        if name not in self._cluster.topics:
            raise failure(KafkaError.UNKNOWN_TOPIC_OR_PART)
        return self._cluster.topics[name]

    def _log(self, position: TopicPartition) -> Log:
        if (log := self._cluster.logs.get((position.topic, position.partition))) is None:
            raise failure(KafkaError.UNKNOWN_TOPIC_OR_PART)
        return log
