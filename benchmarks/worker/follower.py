"""Reads what a running job publishes, on a thread of its own."""

import threading
from typing import Self

from confluent_kafka import Message

from benchmarks.worker.bench import Bench


class Follower:
    """Starts from the topics' present ends, and reads while it is entered."""

    def __init__(self, bench: Bench, topics: list[str]) -> None:
        self._consumer = bench.consumer()
        self._consumer.assign([partition for topic in topics for partition in bench.at_end(topic)])
        self._reading = threading.Thread(target=self._read, daemon=True)
        self._closed = False

    def __enter__(self) -> Self:
        self._reading.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._reading.join()
        self._consumer.close()

    def on_record(self, message: Message) -> None:
        raise NotImplementedError

    def _read(self) -> None:
        while not self._closed:
            for message in self._consumer.consume(1000, 0.02):
                if message.error() is None:
                    self.on_record(message)
