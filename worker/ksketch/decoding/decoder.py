"""Turns a record into the events it holds."""

from collections.abc import Callable
from typing import Any

from ksketch.decoding.json_text import decode_json
from ksketch.decoding.record import Record
from ksketch.errors import BadRecordError
from ksketch.job import Job
from ksketch.paths import ABSENT, lookup

Event = dict[Any, Any]


class Decoder:
    def __init__(self, job: Job) -> None:
        self.plain_json = job.input.format == "json"
        """Whether a value that is a JSON object is an event as it stands. The scanner may then read it."""

    def events(self, payload: bytes, record: Record) -> list[Event]:
        """Raises BadRecordError, or UnavailableError to have the record tried again."""
        document = decode_json(payload)
        events = document if isinstance(document, list) else [document]
        if not all(isinstance(event, dict) for event in events):
            raise BadRecordError("not an object or an array of objects")
        return events

    def record_field(self, path: str) -> Callable[[Record], Any]:
        """A function that gives the value of a path such as `$key`, or None."""
        kind, _, name = path.partition(".")
        if kind == "$headers":
            return lambda record: dict(record.headers() or ()).get(name)
        if kind == "$timestamp":
            return lambda record: moment if (moment := record.timestamp()[1]) >= 0 else None
        if not name:
            return lambda record: getattr(record, kind[1:])()
        find = lookup(name)

        def key_field(record: Record) -> Any:
            try:
                value = find(decode_json(record.key() or b"null"))
            except BadRecordError:
                return None
            return None if value is ABSENT else value

        return key_field
