"""Chooses a job's pickers, if it can have any."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from ksketch.core.paths import is_record_path
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.formats import picker_maker, transcoder_maker, uses_registry
from ksketch.decoding.framing import without_prefix
from ksketch.decoding.picking.dispatch import Dispatcher
from ksketch.decoding.picking.envelope_plan import EnvelopePlanner
from ksketch.decoding.picking.kinds import UnplannableError
from ksketch.decoding.picking.picker import Picker
from ksketch.decoding.picking.scanning import ArrayPicker, CloudEventPicker, ElementsPicker, JsonPicker
from ksketch.decoding.picking.scanning_plan import ArrayPlan, CloudEventPlan, ElementsPlan
from ksketch.decoding.record import Record
from ksketch.decoding.row import Row
from ksketch.decoding.transcoding.envelope import CloudEventTranscoder
from ksketch.decoding.transcoding.envelope_plan import in_envelope, json_transcoder
from ksketch.decoding.wanted import can_pick, graph, slots_by_steps
from ksketch.job import Job

Framing = tuple[bytes, Picker]

_BEFORE_SCHEMA = re.compile(rb'\{[ \t\r\n]*"schema"[ \t\r\n]*:[ \t\r\n]*')
_BEFORE_PAYLOAD = re.compile(rb'[ \t\r\n]*,[ \t\r\n]*"payload"[ \t\r\n]*:')
_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def dispatcher_for(job: Job, decoder: Decoder, row: Row) -> Dispatcher | None:
    options = job.input
    is_json, retyped = options.format == "json", not all(map(is_record_path, options.types))
    if options.transform or (options.events and (options.envelope or retyped or not is_json)):
        return None
    if options.events:
        return Dispatcher(decoder, _for_arrays(job, row))
    if not can_pick(row.slots):
        return Dispatcher(decoder, _for_elements(job, row)) if decoder.plain_json else None
    if options.envelope == "cloudevents":
        return _for_cloud_events(job, decoder, row) if is_json and not retyped else None
    if is_json:
        return _for_json(job, decoder, row)
    make = picker_maker(options.format)
    if make is None or retyped or (options.envelope and options.format != "avro"):
        return None

    def plan(reader: Any) -> Any:
        if options.envelope:
            return EnvelopePlanner(options, row).picker(lambda inner, wanted: make(reader, inner, wanted, job.limits))
        return make(reader, row, graph(slots_by_steps(row.slots)), job.limits)

    def transcoder(reader: Any) -> Any:
        make_transcoder = transcoder_maker(options.format)
        return in_envelope(make_transcoder(reader), options) if make_transcoder else None

    picker_of = lru_cache(lambda reader: _planned(row, lambda: plan(reader), lambda: transcoder(reader)))
    if not uses_registry(options):
        return Dispatcher(decoder, picker_of(decoder.bare))

    def learn(record: Record) -> Framing | None:
        found = decoder.bare.framing(record.value(), record)
        return (found[0], picker_of(found[1])) if found else None

    return Dispatcher(decoder, None, learn, by_topic=True)


def _for_arrays(job: Job, row: Row) -> Picker:
    return _planned(row, lambda: ArrayPicker(row, ArrayPlan(job, row)), lambda: json_transcoder(job.input, None))


def _for_elements(job: Job, row: Row) -> Picker:
    return _planned(row, lambda: ElementsPicker(row, ElementsPlan(job, row)), lambda: json_transcoder(job.input, None))


def _for_cloud_events(job: Job, decoder: Decoder, row: Row) -> Dispatcher:
    def transcoder() -> Any:
        return CloudEventTranscoder(json_transcoder(job.input, None))

    return Dispatcher(decoder, _planned(row, lambda: CloudEventPicker(row, CloudEventPlan(row)), transcoder))


def _for_json(job: Job, decoder: Decoder, row: Row) -> Dispatcher:
    def plan(schema: bytes | None) -> Picker:
        planner = EnvelopePlanner(job.input, row, schema)
        return planner.picker(lambda inner, wanted: JsonPicker(inner, wanted, schema is not None))

    picker_of = lru_cache(
        lambda schema: _planned(row, lambda: plan(schema), lambda: json_transcoder(job.input, schema))
    )

    def learn(record: Record) -> Framing | None:
        payload = record.value() or b""
        text = without_prefix(payload) if payload[:1] == b"\0" else payload
        if job.input.envelope and (found := _connect_schema(text)):
            return payload[: len(payload) - len(text) + found[1]], picker_of(found[0])
        # An id alone would also match the values that have a Connect schema after it. The library decodes those.
        return (payload[: -len(text)], picker_of(None)) if len(text) < len(payload) and text[:1] == b"{" else None

    # The intake's own scanner has tried a plain object already.
    return Dispatcher(decoder, _for_arrays(job, row) if decoder.plain_json else picker_of(None), learn)


def _connect_schema(text: bytes) -> tuple[bytes, int] | None:
    """The schema, if the text starts with one, and where the payload starts."""
    if not (opening := _BEFORE_SCHEMA.match(text)):
        return None
    try:
        schema = bytes(_members(text)["schema"])
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    between = text.startswith(schema, opening.end()) and _BEFORE_PAYLOAD.match(text, opening.end() + len(schema))
    return (schema, between.end()) if between else None


def _planned(row: Row, plan: Callable[[], Picker], transcoder: Callable[[], Any]) -> Picker:
    """Where there is no plan, the picker gives up on every record, or has no transcoder."""
    picker = Picker(row)
    with suppress(UnplannableError, RecursionError):
        picker = plan()
        picker.transcoder = transcoder()
    return picker
