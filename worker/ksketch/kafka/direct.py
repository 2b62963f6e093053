"""Direct reading: a consumer whose records take no Python object each. docs/architecture.md says how it works."""

import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from confluent_kafka import Consumer, TopicPartition, libversion

from ksketch.kafka import direct_queue

SWITCH = "KSKETCH_DIRECT_READING"

_PLUGINS = "plugin.library.paths"
_LONGEST_WAIT = 0.05
"""Callbacks are not served during a wait for records."""

Rebalance = Callable[[Consumer, list[TopicPartition]], None]


def obstacle(settings: Mapping[str, Any]) -> str | None:
    """Why a consumer with these settings cannot read directly, if it cannot."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH} is 0"
    if _PLUGINS in settings:
        return f"{_PLUGINS} is set, and a plugin may expect the usual way"
    if sys.platform != "linux":
        return "the quicker way is for Linux only"
    if not _library_allows():
        return (
            f"this build of librdkafka {libversion()[0]} does not allow the quicker way, as confluent-kafka's wheels do"
        )
    return None


@cache
def _library_allows() -> bool:
    # Another major version may lay its messages out differently.
    return libversion()[0].startswith("2.") and direct_queue.can_be_plugin(direct_queue.__file__)


class DirectConsumer(Consumer):
    """A group member for one thread, if there is no `obstacle`. Its records come as a `RecordBatch`."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__({**settings, _PLUGINS: direct_queue.__file__})
        self._queue = direct_queue.DirectQueue()
        self._on_error = settings.get("error_cb", lambda _: None)

    def subscribe(self, topics: list[str], on_assign: Rebalance | None = None, *others: Any, **named: Any) -> None:
        def receive_and_assign(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            # Before fetching starts, so that a partition's records are never split between two queues.
            self._receive(partitions)
            if on_assign is not None:
                on_assign(consumer, partitions)
            # librdkafka undoes this when it stops fetching, in the background. By now any earlier stop is over.
            self._receive(partitions)

        super().subscribe(topics, receive_and_assign, *others, **named)

    def consume(self, num_messages: int = 1, timeout: float = -1) -> Any:
        """Callbacks run first, so no rebalance comes between taking records and returning them."""
        deadline = time.monotonic() + timeout if timeout >= 0 else math.inf
        while True:
            for error in direct_queue.client_errors():
                self._on_error(error)
            # These are the group's errors. A record would be older than any of its partition in our queue.
            if messages := super().consume(num_messages, 0):
                return messages
            left = max(0, deadline - time.monotonic())
            batch = self._queue.take(num_messages, min(left, _LONGEST_WAIT))
            if batch or left <= _LONGEST_WAIT:
                return batch

    def poll(self, timeout: float = -1) -> Any:
        return next(iter(self.consume(1, timeout)), None)

    def close(self) -> None:
        self._queue.close()
        super().close()

    def _receive(self, partitions: list[TopicPartition]) -> None:
        for each in partitions:
            self._queue.receive(each.topic, each.partition)
