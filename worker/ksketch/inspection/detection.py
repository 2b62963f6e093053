"""Finds how a sample of records is encoded and wrapped."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from ksketch.core.values import plain
from ksketch.decoding.decoder import Decoder, Event
from ksketch.decoding.record import Record, headers_of
from ksketch.errors import BadRecordError, InputError
from ksketch.job.input import Input
from ksketch.job.input_formats import DEFAULT_FORMAT, FORMATS

Options = dict[str, Any]
TEXT_FORMATS: list[Options] = [
    {"format": name, **guess} for name, format in FORMATS.items() if format.lines for guess in format.guesses(None)
]
"""The options under which a file's lines may be records."""


def as_input(options: Options) -> Input:
    """Decoding never looks at the topics."""
    return Input.model_validate({"topics": ["sample"], **options})


def decode_all(options: Options, records: Sequence[Record]) -> tuple[list[Event], int]:
    """The events, and how many records gave them."""
    decoder = Decoder(as_input(options))
    events, decoded = [], 0
    for record in records:
        with suppress(BadRecordError, RecursionError):
            events += plain(decoder.events(record.value() or b"", record))
            decoded += 1
    return events, decoded


def detect(records: Sequence[Record], registry: Options | None) -> tuple[Options, list[Event]]:
    """The options for the job's `input`, and the events under them."""
    for options in _candidates(registry):
        events, decoded = decode_all(options, records)
        if events and 2 * decoded >= len(records):
            if shape := _shape(events, records):
                options = options | shape
                events, _ = decode_all(options, records)
            return options, events
    if not registry and any((record.value() or b"?")[0] == 0 for record in records):
        raise InputError("The records look like Schema Registry's. Give its address with --registry URL.")
    raise InputError(
        f"Cannot tell the records' format. The first starts {(records[0].value() or b'')[:60]!r}. "
        "Write a job file with input.format, and input.schema or input.pattern: see docs/input.md."
    )


def _candidates(registry: Options | None) -> Iterator[Options]:
    for name, format in FORMATS.items():
        for guess in format.guesses(registry):
            yield guess if name == DEFAULT_FORMAT else {"format": name, **guess}


def _shape(events: list[Event], records: Sequence[Record]) -> Options:
    first = events[0]
    wrapped = first.keys() == {"schema", "payload"}
    inner = first["payload"] if wrapped else first
    if isinstance(inner, dict) and {"op", "source"} <= inner.keys() and inner.keys() & {"before", "after"}:
        return {"envelope": "debezium"}
    if wrapped:
        return {"envelope": "connect"}
    if "ce_specversion" in dict(headers_of(records[0])) or "data_base64" in first:
        return {"envelope": "cloudevents"}
    batches = [key for key, value in first.items() if isinstance(value, list) and value and isinstance(value[0], dict)]
    return {"events": batches[0]} if len(batches) == 1 and len(first) <= 3 else {}
