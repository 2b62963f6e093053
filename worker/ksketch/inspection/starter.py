"""Samples a topic or a file, and makes a first job file for it. It joins no group and commits nothing."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ksketch.core.options import did_you_mean
from ksketch.decoding.record import PlainRecord, Record
from ksketch.errors import ClusterError, InputError
from ksketch.files.reader import read_payloads
from ksketch.inspection.detection import TEXT_FORMATS, as_input, decode_all, detect
from ksketch.inspection.profile import Field, profile
from ksketch.inspection.proposal import Variable, propose
from ksketch.job.input import Input
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection, is_secret
from ksketch.kafka.failures import explained
from ksketch.kafka.sampling import newest_records

_FROM_FILE, _FROM_TOPIC = 10_000, 3000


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

    variables = {key: re.sub(r"\W", "_", f"KAFKA_{key}").upper() for key in kafka if is_secret(key)}
    settings = kafka | {key: Variable(f"${{{name}}}") for key, name in variables.items()}
    settings["bootstrap.servers"] = Variable(f"${{KAFKA_BOOTSTRAP:-{kafka['bootstrap.servers']}}}")
    written: dict[str, Any] = {"topics": [topic], **options}
    if "registry" in options and urlsplit(registry_url or "").password:
        variables["registry"], written["registry"] = "SCHEMA_REGISTRY_URL", Variable("${SCHEMA_REGISTRY_URL}")
    name, fields = f"{topic[:150].lstrip('.-')}-sketch", profile(events)
    return Starter(
        name, len(events), fields, propose(name, settings, written, fields, bool(file)), [*variables.values()]
    )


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
    def read(options: dict[str, str], count: int) -> list[Record]:
        payloads = islice(read_payloads(path, as_input(options)), count)
        return [PlainRecord(payload, offset) for offset, payload in enumerate(payloads)]

    # Log lines would pass for a CSV of one column. Standard input can be read only once.
    lines = read(TEXT_FORMATS[0], 100) if path != "-" else []
    is_log = any(2 * decode_all(options, lines)[1] > len(lines) for options in TEXT_FORMATS)
    is_json = any((line.value() or b"").startswith((b"{", b"[")) for line in lines)
    return read(TEXT_FORMATS[0] if is_log and not is_json else {}, _FROM_FILE)
