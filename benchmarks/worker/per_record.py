"""The CPU time of the per-record path alone, for the standard job and ordinary changes to it. It needs no Kafka.

    .venv/bin/python -m benchmarks.worker.per_record [WORD...]

With words, it measures only the rows that have one of them in their names. Reading from Kafka and committing cost the
same for each row, so a worker's ratios are nearer to 1 than these.

A sample chooses most records at a window's start, and few later. So each row has two figures: one for a new window, as
with many groups or in a backfill, and one for a window that has had all the earlier rounds.
"""

import json
import sys
import threading
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from io import BytesIO
from statistics import median
from typing import Any

import fastavro
import yaml

from benchmarks.worker.bench import STANDARD_JOB
from benchmarks.worker.changes import CHANGES, NO_CHANGE, Change
from benchmarks.worker.formats import SCHEMAS, encode
from benchmarks.worker.workload import Workload
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.record_batch import batch_of
from ksketch.job import parse_job
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage

RECORDS = 10_000
POLL = 500
ROUNDS = 15
WARM_ROUNDS = 5

Timer = Callable[[], tuple[float, float]]


def timer(
    values: list[bytes], change: Change = NO_CHANGE, where: object = None, headers: Any = None, **options: Any
) -> Timer:
    """Gives nanoseconds an event, in a new window and in an old one. `options` go in the job's `input`."""
    document = change.applied_to(yaml.safe_load(STANDARD_JOB.read_text()) | {"kafka": {}})
    document["input"] |= options
    for summary in document["summaries"].values():
        summary["where"] = where
    job = parse_job(yaml.safe_dump(document))
    records = [PlainRecord(value, at, "in", 0, 0, b"user-%d" % at, headers) for at, value in enumerate(values)]
    polls = [batch_of(records[at : at + POLL]) for at in range(0, len(records), POLL)]

    def read(stage: SketchStage) -> float:
        stage.assign("in", 0, 0, 0)
        started = time.thread_time_ns()
        for poll in polls:
            stage.add(poll)
        elapsed = time.thread_time_ns() - started
        # No filter here turns a record away, so each does all of the standard job's work too.
        assert stage.cursors["in", 0].ledger().summarised == len(records)
        return elapsed / RECORDS

    new, old = SketchStage(job, Layout()), SketchStage(job, Layout())
    for stage in [new, *[old] * WARM_ROUNDS]:
        read(stage)

    def measure() -> tuple[float, float]:
        for table in new._tables.values():
            table.take_cells()
        return read(new), read(old)

    return measure


def with_connect_schema(changes: list[bytes]) -> list[bytes]:
    def schema_of(value: object) -> dict:
        if isinstance(value, dict):
            return {"type": "struct", "fields": [schema_of(inner) | {"field": name} for name, inner in value.items()]}
        return {"type": {str: "string", int: "int64", float: "double"}[type(value)], "optional": False}

    first = json.loads(changes[0])
    schema = json.dumps(schema_of(first | {"before": first["after"]}), separators=(",", ":")).encode()
    return [b'{"schema":%b,"payload":%b}' % (schema, change) for change in changes]


def from_a_registry(events: list[dict]) -> Timer:
    """Avro as most producers write it: after a schema's id, with a logical type for the time, and all else nullable."""
    schema = json.loads(SCHEMAS["avro"].read_bytes())
    for field in schema["fields"]:
        is_time = field["name"] == "ts"
        field["type"] = {"type": "long", "logicalType": "timestamp-millis"} if is_time else ["null", field["type"]]
    parsed = fastavro.parse_schema(schema)

    def to_avro(event: dict) -> bytes:
        fastavro.schemaless_writer(buffer := BytesIO(), parsed, event)
        return b"\0\0\0\0\1" + buffer.getvalue()

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({"schema": json.dumps(schema)}).encode())

    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            return timer(list(map(to_avro, events)), format="avro", registry=f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()


def rows(values: list[bytes]) -> Iterator[tuple[str, Callable[[], Timer]]]:
    """A derived field takes the place of the record's own of that name."""
    events = list(map(json.loads, values))

    def edited(old: bytes, new: bytes) -> list[bytes]:
        return [value.replace(old, new) for value in values]

    def derived(records: list[bytes] = values, **fields: str) -> Timer:
        return timer(records, fields=fields)

    @cache
    def spelt(moment: int, spelling: str) -> str:
        return datetime.fromtimestamp(moment / 1000, UTC).strftime(spelling)

    def dated(spelling: str, **options: str) -> Timer:
        records = [json.dumps(each | {"ts": spelt(each["ts"], spelling)}, separators=(",", ":")) for each in events]
        return timer([each.encode() for each in records], timestamp={"field": "ts", **options})

    def reading(field: str, records: list[bytes] = values) -> Timer:
        return timer(records, Change("", fields={"users": field}), headers=[("tenant", b"shop")])

    def logfmt() -> Timer:
        lines = [" ".join(f"{key}={value}" for key, value in each.items()).encode() for each in events]
        return timer(lines, format="text", pattern="logfmt")

    def access_log() -> Timer:
        line = '{ip} - {user} [{time}] "{method} {endpoint} HTTP/1.1" {status} {bytes} "-" "curl/8.5"'
        lines = [line.format(time=spelt(each["ts"], "%d/%b/%Y:%H:%M:%S %z"), **each).encode() for each in events]
        fields = {"endpoint": "path", "latency_ms": "bytes"}
        return timer(lines, format="text", pattern="combined", timestamp="time", fields=fields)

    def cloud_events() -> Timer:
        headers = [(f"ce_{name}", b"1.0") for name in ("specversion", "id", "type", "source")]
        fields = {name: f"data.{name}" for name in ("ts", "endpoint", "latency_ms", "user", "ip")}
        return timer(values, headers=headers, envelope="cloudevents", fields=fields)

    def in_tens() -> Timer:
        records = [b'{"items":[%b]}' % b",".join(values[at : at + 10]) for at in range(0, len(values), 10)]
        return timer(records, events="items")

    conditions = [{"field": "status", "gte": 200}, {"field": "endpoint", "prefix": "/"}]
    with_hops = edited(b'"method"', b'"hops":[12,7,30],"method"')
    with_log = edited(b'"method"', rb'"log":"{\"ms\":5,\"a\":\"b\"}","method"')
    yield "where, as an expression", lambda: timer(values, where='status >= 200 and method != "HEAD"')
    yield "where, as a mapping", lambda: timer(values, where=conditions)
    yield "two derived numbers", lambda: derived(latency_ms="(bytes - status) / 1e3", ts="ts + 1")
    yield (
        "a route and a derived number",
        lambda: derived(latency_ms="latency_ms * 1e3", user="route(endpoint) and user"),
    )
    yield "round() and len()", lambda: derived(latency_ms="round(latency_ms, 1)", user="len(trace) and user")
    yield "an array index", lambda: derived(with_hops, latency_ms="hops[-1]")
    yield "escapes in a wanted value", lambda: timer(edited(b"/", b"\\/"))
    yield "json()", lambda: derived(with_log, latency_ms="json(log).ms")
    yield "extract()", lambda: derived(ip=r'extract(ip, "^[0-9.]+")')
    yield "extract(), of few values", lambda: derived(endpoint=r'extract(endpoint, "^/[^?]+")')
    yield "a time in ISO 8601", lambda: dated("%Y-%m-%dT%H:%M:%S.%fZ")
    yield "a time with no zone", lambda: dated("%Y-%m-%d %H:%M:%S.%f", zone="Europe/Berlin")
    yield "a time by a pattern", lambda: dated("%d/%m/%Y %H:%M:%S", format="%d/%m/%Y %H:%M:%S")
    yield "$key", lambda: reading("$key")
    yield "$headers", lambda: reading("$headers.tenant")
    yield "input.types", lambda: timer(edited(b'"method"', b'"price":"BNI=","method"'), types={"price": "decimal(2)"})
    for name in ("avro", "protobuf", "msgpack", "otlp", "debezium"):
        yield CHANGES[name].title, lambda name=name: timer(encode(name, values), CHANGES[name])
    yield "Avro from a registry", lambda: from_a_registry(events)
    yield (
        "Debezium with its schema",
        lambda: timer(with_connect_schema(encode("debezium", values)), envelope="debezium"),
    )
    yield "[*]", lambda: reading("hops[*]", with_hops)
    yield "input.events", in_tens
    yield "CloudEvents", cloud_events
    yield "logfmt", logfmt
    yield "an access log", access_log


def compare(name: str, standard: Timer, changed: Timer) -> None:
    rounds = [(standard(), changed()) for _ in range(ROUNDS)]
    figures = [
        f"{median(ours[age] for _, ours in rounds):>9,.0f} ns "
        f"{median(ours[age] / usual[age] for usual, ours in rounds):>6.2f}x"
        for age in range(2)
    ]
    print(f"{name:<32}{''.join(figures)}", flush=True)


def main(words: list[str]) -> None:
    values = next(Workload(RECORDS).chunks())
    print(f"{'':<32}{'a new window':>20}{'an old window':>20}")
    compare("standard", timer(values), timer(values))
    for name, make in rows(values):
        if not words or any(word.lower() in name.lower() for word in words):
            # Each has a standard job of its own, so that their old windows are equally old.
            compare(name, timer(values), make())


if __name__ == "__main__":
    main(sys.argv[1:])
