"""Samples a topic or a file, and makes a first job file for it. It joins no group and commits nothing."""

import re
import sys
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ksketch.core.options import did_you_mean
from ksketch.decoding.record import PlainRecord, Record
from ksketch.errors import ClusterError, InputError
from ksketch.files.reader import read_payloads
from ksketch.inspection.derivation import with_derived
from ksketch.inspection.detection import (
    TEXT_FORMATS,
    Options,
    as_input,
    decode_all,
    detect,
    plain_text_advice,
    text_format,
)
from ksketch.inspection.log_lines import is_csv, is_prose
from ksketch.inspection.profile import Field, fields_of, mark_counters, spread
from ksketch.inspection.proposal import Sample, Variable, propose
from ksketch.job.input import Input
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection, is_secret
from ksketch.kafka.failures import explained
from ksketch.kafka.sampling import newest_records

_FROM_FILE, _FROM_TOPIC = 10_000, 3000
_FIRST_LINES, _MOST_BYTES = 300, 64 << 20
_JSON = re.compile(rb'\x1e?\{|"\{|\[\s*(?:[{\[\]"]|$)')


@dataclass
class Starter:
    name: str
    events: int
    fields: list[Field]
    text: str
    variables: list[str]
    """Environment variables that stand in the job file for secrets."""


def start_job(topic: str | None, file: str | None, kafka: dict[str, str], registry_url: str | None) -> Starter:
    topic = (
        topic or re.sub(r"[^A-Za-z0-9_-]+", "-", Path(file or "").name.partition(".")[0]).strip("-")[:100] or "events"
    )
    records = _sample_file(file) if file else _sample_topic(topic, kafka)
    if not (records := [record for record in records if record.value()]):
        raise InputError(f"{file or topic} has no records to learn from. Run this again once it has some.")
    options, events = detect(records, {"url": registry_url} if registry_url else None)
    tried = spread(records, _FIRST_LINES)
    unread = 1 - decode_all(options, tried)[1] / len(tried)
    measurements = []
    if options.get("format") == "influx":
        # Each has its own fields.
        measurements = [name for name, _ in Counter(event["measurement"] for event in events).most_common()]
        events = [event for event in events if event["measurement"] == measurements[0]]
    fields = with_derived(fields_of(events), len(events))
    mark_counters(fields)

    variables = {key: re.sub(r"\W", "_", f"KAFKA_{key}").upper() for key in kafka if is_secret(key)}
    settings = kafka | {key: Variable(f"${{{name}}}") for key, name in variables.items()}
    settings["bootstrap.servers"] = Variable(f"${{KAFKA_BOOTSTRAP:-{kafka['bootstrap.servers']}}}")
    written: dict[str, Any] = {"topics": [topic], **options}
    if "registry" in options and urlsplit(registry_url or "").password:
        variables["registry"], written["registry"] = "SCHEMA_REGISTRY_URL", Variable("${SCHEMA_REGISTRY_URL}")
    name = f"{topic[:150].lstrip('.-')}-sketch"
    text = propose(name, settings, Sample(written, fields, bool(file), unread, measurements))
    return Starter(name, len(events), fields, text, [*variables.values()])


def _sample_topic(topic: str, kafka: dict[str, str]) -> list[Record]:
    connection = Connection.given(kafka, "ksketch-init", topic)
    source = Input.model_validate({"topics": topic})
    with explained(connection):
        admin = Admin(connection)
        if not (topics := admin.matching(source.named_topics, source.matches if source.patterns else None)):
            hint = did_you_mean(topic, admin.client.list_topics(timeout=TIMEOUT).topics)
            raise ClusterError(f"Kafka at {connection.bootstrap} has no topic {topic!r}.{hint or ' Check the name.'}")
        return list(newest_records(connection, topics, _FROM_TOPIC))


def _sample_file(path: str) -> list[Record]:
    def read(options: Options, count: int) -> list[Record]:
        records: list[Record] = []
        size = 0
        for offset, payload in enumerate(islice(read_payloads(path, as_input(options)), count)):
            records.append(PlainRecord(payload, offset))
            if (size := size + len(payload)) > _MOST_BYTES:
                break
        return records

    # Standard input can be read only once.
    lines = _first_lines_of_input() if path == "-" else read(TEXT_FORMATS[0], _FIRST_LINES)
    texts = [line.value() or b"" for line in lines]
    first = texts[0] if texts else b""
    if not lines or _JSON.match(first) or not first.decode(errors="replace").expandtabs().isprintable():
        return read({}, _FROM_FILE)
    # A log with commas would pass for CSV, and CSV that opens with a time for a log. Only CSV has a header.
    if text_format(lines) and not is_csv(texts):
        return read(TEXT_FORMATS[0], _FROM_FILE)
    if is_prose(texts):
        raise InputError(f"{path} is {plain_text_advice(first)}")
    return read({}, _FROM_FILE)


def _first_lines_of_input() -> list[Record]:
    """Those that can be seen without taking them."""
    stream: Any = sys.stdin.buffer
    *whole, _ = stream.peek(1 << 16).split(b"\n")
    return [PlainRecord(line.strip(), offset) for offset, line in enumerate(whole[:_FIRST_LINES]) if line.strip()]
