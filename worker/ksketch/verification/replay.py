"""Reads fixed ranges of the input again, as events."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from rich.console import Console
from rich.progress import Progress

from ksketch.decoding.decoder import Event
from ksketch.decoding.expressions.event_values import EventReader, EventValues
from ksketch.decoding.record import Record
from ksketch.errors import BadRecordError, InputError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.expansion import fit_fetches
from ksketch.kafka.fetching import Fetching
from ksketch.kafka.offsets import Partition

Ranges = Mapping[Partition, tuple[int, int]]
_POLL_SECONDS, _PATIENCE_SECONDS = 0.1, 90


class Replayed(NamedTuple):
    record: Record
    event: Event
    moment: int
    values: EventValues


def read_ranges(job: Job, ranges: Ranges, title: str) -> Iterator[Record]:
    """Shows its progress on a terminal."""
    unread = {name: end for name, (start, end) in ranges.items() if start < end}
    console, silence = Console(stderr=True), 0.0
    connection, fetching = Connection.of(job), Fetching(2000, 0.0)
    fit_fetches(connection, ranges)
    with (
        closing(connection.input_reader()) as consumer,
        Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
    ):
        task = bar.add_task(title, total=sum(end - start for start, end in ranges.values()))
        consumer.assign([TopicPartition(*name, ranges[name][0]) for name in unread])
        while unread:
            messages = consumer.consume(fetching.poll_size, _POLL_SECONDS)
            fetching.on_poll(messages, 0.0)
            bar.advance(task, len(messages))
            if (silence := 0 if messages else silence + _POLL_SECONDS) > _PATIENCE_SECONDS:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the input cannot be read to its end"))
            for message in messages:
                name, offset, error = (
                    (message.topic() or "", message.partition() or 0),
                    message.offset() or 0,
                    message.error(),
                )
                if error is not None and error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise InputError(f"Retention deleted records of {name[0]!r} while they were read. Try again.")
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if name in unread and offset >= unread[name]:
                    del unread[name]
                    consumer.pause([TopicPartition(*name)])
                elif name in unread and error is None:
                    yield message


def replay(job: Job, records: Iterable[Record]) -> Iterator[Replayed]:
    """The events that the job counts: not those of tombstones and dead letters."""
    reader = EventReader(job)
    for record in records:
        if (payload := record.value()) is not None:
            try:
                yield from [
                    Replayed(record, each.event, each.moment(), each) for each in reader.events(payload, record)
                ]
            except BadRecordError:
                continue
