"""Reads fixed ranges of the input again, as events."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from rich.console import Console
from rich.progress import Progress

from ksketch.core.paths import ABSENT, is_record_path, lookup
from ksketch.core.values import plain
from ksketch.decoding.decoder import Decoder, Event
from ksketch.decoding.record import Record
from ksketch.decoding.timestamps import Dater
from ksketch.errors import BadRecordError, InputError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Partition

Ranges = Mapping[Partition, tuple[int, int]]
_POLL_SECONDS, _PATIENCE_SECONDS = 0.1, 90


class Replayed(NamedTuple):
    record: Record
    event: Event
    moment: int
    values: dict[str, Any]
    """By path, as decoded. None where absent."""


def read_ranges(job: Job, ranges: Ranges, title: str) -> Iterator[Record]:
    """Shows its progress on a terminal."""
    unread = {name: end for name, (start, end) in ranges.items() if start < end}
    console, silence = Console(stderr=True), 0.0
    with (
        closing(Connection.of(job).reader()) as consumer,
        Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
    ):
        task = bar.add_task(title, total=sum(end - start for start, end in ranges.values()))
        consumer.assign([TopicPartition(*name, ranges[name][0]) for name in unread])
        while unread:
            messages = consumer.consume(2000, _POLL_SECONDS)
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


def replay(job: Job, records: Iterable[Record], paths: Iterable[str]) -> Iterator[Replayed]:
    """The events that the job counts: not those of tombstones and dead letters."""
    decoder, dater = Decoder(job.input, job.limits), Dater(job)
    readers: dict[str, Callable[[Any], Any]] = {
        path: decoder.record_field(path) if is_record_path(path) else lookup(path)
        for path in filter(None, [*paths, *dater.paths])
    }
    on_record = set(filter(is_record_path, readers))

    def replayed(record: Record, event: Event) -> Replayed:
        if _depth(event) > job.limits.depth:
            raise BadRecordError
        found = ((path, read(record if path in on_record else event)) for path, read in readers.items())
        values = {path: None if value is ABSENT else value for path, value in found}
        return Replayed(record, event, dater.date([plain(values[path]) for path in dater.paths], record), values)

    for record in records:
        if (payload := record.value()) is not None and len(payload) <= job.limits.record_size:
            try:
                yield from [replayed(record, event) for event in decoder.events(payload, record)]
            except (BadRecordError, RecursionError):
                continue


def _depth(value: Any) -> int:
    inners = value.values() if isinstance(value, dict) else value
    return 1 + max((_depth(inner) for inner in inners if isinstance(inner, dict | list | tuple)), default=0)
