"""Turns a record into the events it holds."""

from collections.abc import Callable, Sequence
from typing import Any

from ksketch.core.paths import ABSENT, PARENT, is_record_path, lookup
from ksketch.decoding.envelopes import connect, unwrapper, with_any_data
from ksketch.decoding.formats import Several, bare_decoder, value_decoder
from ksketch.decoding.key_documents import key_decoder
from ksketch.decoding.nested_events import EventFinder
from ksketch.decoding.record import Record, headers_of
from ksketch.decoding.stated_types import converter
from ksketch.decoding.transform import Transform
from ksketch.decoding.workload import Workload, can_multiply, flood_check, too_many_events
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.model import Limits

Event = dict[Any, Any]


class Decoder:
    def __init__(
        self, options: Input, limits: Limits | None = None, paths: Sequence[str] = (), with_parents: bool = False
    ) -> None:
        """`paths` are those that will be read from the events."""
        limits = limits or Limits()
        self._types = options.types
        retyped = not all(map(is_record_path, options.types))
        reshaped = options.envelope or retyped or options.transform or options.events
        self.plain_json = options.format == "json" and not reshaped
        """Whether a value that is a JSON object is an event as it stands. The scanner may then read it."""
        self.bare = bare_decoder(options)
        """The format's own decoder. Pickers take their schemas from it."""
        self._decode = with_any_data(value_decoder(options, limits, flood_check(options, limits), self.bare), options)
        self._decode_key = key_decoder(options)
        self._unwrap = unwrapper(options, paths)
        function = options.transform_function()
        self._transform = Transform(function, limits.events) if function else None
        with_parents = with_parents or any(path.startswith(PARENT) for path in paths)
        self._find_events = EventFinder(options.events, limits.events, with_parents) if options.events else None
        self._most_events = limits.events
        self._workload = Workload(limits, paths, self.record_field) if can_multiply(paths) else None

    def events(self, payload: bytes, record: Record) -> list[Event]:
        """Raises BadRecordError, or UnavailableError to have the record tried again."""
        document = self._decode(payload, record)
        events: list[Event] = []
        for each in document if type(document) is Several else (document,):
            events += self._events_in(each, record)
            if len(events) > self._most_events:
                raise too_many_events(self._most_events)
        if self._workload:
            self._workload.check(events, record)
        return events

    def _events_in(self, document: Any, record: Record) -> list[Event]:
        if self._unwrap:
            document = self._unwrap(document, record)
        if self._transform:
            document = self._transform(document, record)
        if self._find_events:
            document = self._find_events(document)
        if isinstance(document, dict):
            return [document]
        if not isinstance(document, list) or not all(isinstance(event, dict) for event in document):
            raise BadRecordError("not an object or an array of objects")
        return document

    def record_field(self, path: str) -> Callable[[Record], Any]:
        """A function that gives the value of a path such as `$key`, or None."""
        read = self._record_field_as_written(path)
        if path not in self._types:
            return read
        convert = converter(self._types[path])
        return lambda record: convert(read(record))

    def _record_field_as_written(self, path: str) -> Callable[[Record], Any]:
        kind, _, name = path.partition(".")
        if kind == "$headers":
            return lambda record: dict(headers_of(record)).get(name)
        if kind == "$timestamp":
            return lambda record: moment if (moment := record.timestamp()[1]) >= 0 else None
        if not name:
            return lambda record: getattr(record, kind[1:])()
        find = lookup(name)

        def key_field(record: Record) -> Any:
            key = record.key() or b"null"
            try:
                document = self._decode_key(key, record)
                value = find(connect(document, record))
            except BadRecordError:
                return None
            return None if value is ABSENT else value

        return key_field
