"""Finds how a sample of records is encoded and wrapped."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from ksketch.core.paths import Nested
from ksketch.core.values import plain
from ksketch.decoding.decoder import Decoder, Event
from ksketch.decoding.framing import IdHeaders, glue_error, is_glue
from ksketch.decoding.record import Record, headers_of
from ksketch.errors import BadRecordError, InputError
from ksketch.inspection.batches import events_path
from ksketch.inspection.changes import decimal_types
from ksketch.inspection.log_lines import APPLICATION_LOGS, CONTAINER_LOG, continues_a_record
from ksketch.inspection.profile import spread
from ksketch.job.editions import DEFAULTS, LATEST
from ksketch.job.input import Input
from ksketch.job.input_formats import DEFAULT_FORMAT, FORMATS

Options = dict[str, Any]

_RECORDS_TRIED, _MOST_EVENTS = 100, 20_000
_BUILT_IN = [{"format": name, **guess} for name, each in FORMATS.items() if each.lines for guess in each.guesses(None)]
_LOGFMT = {"format": "text", "pattern": "logfmt"}

TEXT_FORMATS: list[Options] = [
    {"format": "text", "pattern": CONTAINER_LOG},
    *(options for options in _BUILT_IN if options != _LOGFMT),
    *({"format": "text", "pattern": pattern} for pattern in APPLICATION_LOGS),
    # Last, as it takes any line that has enough pairs, and would miss the time before them.
    _LOGFMT,
]
"""The options under which a file's lines may be records."""


def as_input(options: Options) -> Input:
    """Decoding never looks at the topics."""
    return Input.model_validate({"topics": ["sample"], **DEFAULTS[LATEST]["input"], **options})


def decode_all(options: Options, records: Sequence[Record]) -> tuple[list[Event], int]:
    """The events, and how many records gave them."""
    decoder = Decoder(as_input(options), with_parents=True)
    events, decoded = [], 0
    for record in records:
        with suppress(BadRecordError, RecursionError):
            events += [_plain(event) for event in decoder.events(record.value() or b"", record)]
            decoded += 1
    return events, decoded


def detect(records: Sequence[Record], registry: Options | None) -> tuple[Options, list[Event]]:
    """The options for the job's `input`, and the events under them. Of very many events, only some."""
    if (options := _format(records, _candidates(registry))) is None:
        raise InputError(_why_unknown(records, registry))
    few = spread(records, _RECORDS_TRIED)
    if options.get("format") != "otlp":
        options = options | _envelope(decode_all(options, few)[0], records[0])
        if options.get("envelope") != "debezium" and (path := events_path(decode_all(options, few)[0])):
            options["events"] = path
        elif "envelope" in options and (types := decimal_types(decode_all(options, few)[0])):
            options["types"] = types
    events, decoded = decode_all(options, few)
    if len(few) < len(records):
        events, _ = decode_all(options, spread(records, max(decoded, _MOST_EVENTS * decoded // max(1, len(events)))))
    return options, spread(events, _MOST_EVENTS)


def text_format(lines: Sequence[Record]) -> Options | None:
    """None unless they are a log, or another kind of text that has a record on each line."""
    return _format(lines, iter(TEXT_FORMATS))


def plain_text_advice(line: bytes) -> str:
    return (
        f"plain text of no kind that ksketch knows. The first line starts {line[:60]!r}. Write a job file with "
        "`format: text`, and a `pattern` whose named groups are its fields, such as '(?P<user>\\S+) took "
        "(?P<ms>\\d+)': see docs/input.md."
    )


def _plain(event: Event) -> Event:
    return Nested(plain(event), event.parent) if isinstance(event, Nested) else plain(event)


def _candidates(registry: Options | None) -> Iterator[Options]:
    for name, format in FORMATS.items():
        for guess in [] if format.lines else format.guesses(registry):
            yield guess if name == DEFAULT_FORMAT else {"format": name, **guess}
    yield from TEXT_FORMATS


def _format(records: Sequence[Record], candidates: Iterator[Options]) -> Options | None:
    """The first that reads half of the records. A log's pattern gives way to a later one that reads more."""
    tried = spread([each for each in records if not continues_a_record(each.value() or b"")], _RECORDS_TRIED)
    best, most = None, 0
    for options in candidates:
        is_a_guess = options.get("pattern") in APPLICATION_LOGS
        if best and (not is_a_guess or most == len(tried)):
            break
        events, decoded = decode_all(options, tried)
        # A few lines more are not worth losing the level.
        enough = most + 1 if "<level>" in options.get("pattern", "") else most * 1.25
        if events and 2 * decoded >= len(tried) and decoded >= enough:
            best, most = options, decoded
            if not is_a_guess:
                break
    return best


def _why_unknown(records: Sequence[Record], registry: Options | None) -> str:
    values = [record.value() or b"?" for record in records]
    if 2 * sum(map(is_glue, values)) > len(values):
        return f"The records are {glue_error()}."
    names_a_schema = any(value[0] == 0 for value in values) or IdHeaders("value").find(headers_of(records[0]))
    if names_a_schema and not registry:
        return "The records look like Schema Registry's. Give its address with --registry URL."
    text = values[0].decode(errors="surrogateescape")
    if "".join(text.split()).isprintable() and not text.lstrip().startswith(("{", "[{")):
        return f"The records are {plain_text_advice(values[0])}"
    return (
        f"Cannot tell the records' format. The first starts {values[0][:60]!r}. "
        "Write a job file with input.format, and input.schema or input.pattern: see docs/input.md."
    )


def _envelope(events: list[Event], record: Record) -> Options:
    first = events[0] if events else {}
    wrapped = first.keys() == {"schema", "payload"}
    inner = first["payload"] if wrapped else first
    if isinstance(inner, dict) and {"op", "source"} <= inner.keys() and inner.keys() & {"before", "after"}:
        return {"envelope": "debezium"}
    if wrapped:
        return {"envelope": "connect"}
    if "ce_specversion" in dict(headers_of(record)) or "data_base64" in first:
        return {"envelope": "cloudevents"}
    return {}
