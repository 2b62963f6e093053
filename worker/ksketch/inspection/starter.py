"""Samples a topic or a file, and makes a first job file for it. It joins no group and commits nothing."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ksketch.core.options import did_you_mean
from ksketch.decoding.decoder import Event
from ksketch.decoding.record import Record
from ksketch.errors import ClusterError, InputError
from ksketch.inspection.changes import counting_note, has_hollow_deletes
from ksketch.inspection.derivation import with_derived
from ksketch.inspection.detection import Options, decode_all, detect
from ksketch.inspection.file_sample import FileSample, sample_file
from ksketch.inspection.profile import Field, fields_of, mark_counters, spread
from ksketch.inspection.proposal import MOST_NAMED, Sample, Variable, propose
from ksketch.job.input import Input
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection, is_secret
from ksketch.kafka.failures import explained
from ksketch.kafka.sampling import newest_records

_FROM_TOPIC, _RECORDS_TRIED = 3000, 300


@dataclass
class Starter:
    name: str
    events: int
    fields: list[Field]
    text: str
    variables: list[str]
    """Environment variables that stand in the job file for secrets."""
    guesses: list[str]
    """How a file was read, where it does not say."""


def start_job(topic: str | None, file: str | None, kafka: dict[str, str], registry_url: str | None) -> Starter:
    topic = (
        topic or re.sub(r"[^A-Za-z0-9_-]+", "-", Path(file or "").name.partition(".")[0]).strip("-")[:100] or "events"
    )
    taken = sample_file(file) if file else FileSample(_sample_topic(topic, kafka))
    if not (records := [record for record in taken.records if record.value()]):
        raise InputError(f"{file or topic} has no records to learn from. Run this again once it has some.")
    options, events = detect(records, {"url": registry_url} if registry_url else None)
    tried = spread(records, _RECORDS_TRIED)
    unread = 1 - decode_all(options, tried)[1] / len(tried)
    events, where, notes = _events_to_summarise(options, events)
    fields = with_derived(fields_of(events), len(events))
    mark_counters(fields)

    variables = {key: re.sub(r"\W", "_", f"KAFKA_{key}").upper() for key in kafka if is_secret(key)}
    settings = kafka | {key: Variable(f"${{{name}}}") for key, name in variables.items()}
    settings["bootstrap.servers"] = Variable(f"${{KAFKA_BOOTSTRAP:-{kafka['bootstrap.servers']}}}")
    written: dict[str, Any] = {"topics": [topic], **options, **taken.options}
    if "registry" in options and urlsplit(registry_url or "").password:
        variables["registry"], written["registry"] = "SCHEMA_REGISTRY_URL", Variable("${SCHEMA_REGISTRY_URL}")
    name = f"{topic[:150].lstrip('.-')}-sketch"
    text = propose(name, settings, Sample(written, taken.guesses, fields, bool(file), unread, where, notes))
    return Starter(name, len(events), fields, text, [*variables.values()], taken.guesses)


def _events_to_summarise(options: Options, events: list[Event]) -> tuple[list[Event], Options | None, list[str]]:
    """With the `where` that keeps only those, and what to say of it."""
    if options.get("format") == "influx":
        # Each measurement has its own fields.
        first, *others = [name for name, _ in Counter(event["measurement"] for event in events).most_common()]
        if others:
            note = f"Other measurements need summaries of their own: {', '.join(others[:MOST_NAMED])}."
            kept = [event for event in events if event["measurement"] == first]
            return kept, {"field": "measurement", "equals": first}, [note]
    elif options.get("envelope") == "debezium":
        if has_hollow_deletes(events):
            kept = [event for event in events if event["__op"] != "d"]
            return kept, {"not": {"field": "__op", "equals": "d"}}, [counting_note(events, with_deletes=False)]
        return events, None, [counting_note(events, with_deletes=True)]
    return events, None, []


def _sample_topic(topic: str, kafka: dict[str, str]) -> list[Record]:
    connection = Connection.given(kafka, "ksketch-init", topic)
    source = Input.model_validate({"topics": topic})
    with explained(connection):
        admin = Admin(connection)
        if not (topics := admin.matching(source.named_topics, source.matches if source.patterns else None)):
            hint = did_you_mean(topic, admin.client.list_topics(timeout=TIMEOUT).topics)
            raise ClusterError(f"Kafka at {connection.bootstrap} has no topic {topic!r}.{hint or ' Check the name.'}")
        return list(newest_records(connection, topics, _FROM_TOPIC))
