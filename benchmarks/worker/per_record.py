"""The CPU time of the per-record path alone, for the standard job and ordinary changes to it. It needs no Kafka.

    .venv/bin/python -m benchmarks.worker.per_record

Reading from Kafka and committing cost the same for each of them, so a worker's ratios are nearer to 1 than these.

In other formats, the library decodes each record that a sample chooses, and a sample chooses most at a window's start.
So those rows keep their window from round to round, and the ratio of the first round is given beside the median.
"""

import json
import time
from collections.abc import Callable
from itertools import count
from statistics import median

import yaml
from confluent_kafka import Message

from benchmarks.worker.bench import STANDARD_JOB
from benchmarks.worker.changes import CHANGES, NO_CHANGE, Change
from benchmarks.worker.formats import encode
from benchmarks.worker.workload import Workload
from ksketch.job import Job, parse_job
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage

RECORDS = 20_000
ROUNDS = 41


def timer(values: list[bytes], where: object = None, **fields: str) -> Callable[[], float]:
    """Gives nanoseconds a record. A derived field takes the place of the record's own of that name."""
    options = yaml.safe_load(STANDARD_JOB.read_text()) | {"kafka": {}}
    if fields:
        options["input"]["fields"] = fields
    for summary in options["summaries"].values():
        summary["where"] = where
    job = Job.model_validate(options)
    records = [Message(topic="in", partition=0, offset=offset, value=value) for offset, value in enumerate(values)]

    def measure() -> float:
        stage = SketchStage(job, Layout())
        stage.assign("in", 0, 0, 0)
        started = time.thread_time_ns()
        stage.add(records)
        elapsed = time.thread_time_ns() - started
        # No filter here turns a record away, so each does all of the standard job's work too.
        assert stage.cursors["in", 0].ledger().summarised == len(records)
        return elapsed / len(records)

    return measure


def format_timer(change: Change, values: list[bytes]) -> Callable[[], float]:
    """Gives nanoseconds an event, in a window that has had all the earlier rounds."""
    options = change.applied_to(yaml.safe_load(STANDARD_JOB.read_text()) | {"kafka": {}})
    stage, offsets = SketchStage(parse_job(yaml.safe_dump(options)), Layout()), count()
    stage.assign("in", 0, 0, 0)

    def measure() -> float:
        records = [Message(topic="in", partition=0, offset=next(offsets), value=value) for value in values]
        started = time.thread_time_ns()
        stage.add(records)
        elapsed = time.thread_time_ns() - started
        assert stage.cursors["in", 0].ledger().summarised == records[-1].offset() + 1
        return elapsed / RECORDS

    return measure


def with_connect_schema(changes: list[bytes]) -> list[bytes]:
    def schema_of(value: object) -> dict:
        if isinstance(value, dict):
            return {"type": "struct", "fields": [schema_of(inner) | {"field": name} for name, inner in value.items()]}
        return {"type": {str: "string", int: "int64", float: "double"}[type(value)], "optional": False}

    first = json.loads(changes[0])
    schema = json.dumps(schema_of(first | {"before": first["after"]}), separators=(",", ":")).encode()
    return [b'{"schema":%b,"payload":%b}' % (schema, change) for change in changes]


def compare(timers: dict[str, Callable[[], float]]) -> None:
    rounds = [{name: measure() for name, measure in timers.items()} for _ in range(ROUNDS)]
    for name in timers:
        ratios = [each[name] / each["standard"] for each in rounds]
        typical = median(each[name] for each in rounds)
        print(f"{name:<30}{typical:>7,.0f} ns  {median(ratios):5.2f}x  (first round {ratios[0]:.2f}x)")


def main() -> None:
    values = next(Workload(RECORDS).chunks())

    def edited(old: bytes, new: bytes) -> list[bytes]:
        return [value.replace(old, new) for value in values]

    timers = {
        "standard": timer(values),
        "where, as an expression": timer(values, 'status >= 200 and method != "HEAD"'),
        "where, as a mapping": timer(values, [{"field": "status", "gte": 200}, {"field": "endpoint", "prefix": "/"}]),
        "two derived numbers": timer(values, latency_ms="(bytes - status) / 1e3", ts="ts + 1"),
        "a route and a derived number": timer(values, latency_ms="latency_ms * 1000", user="route(endpoint) and user"),
        "an array index": timer(edited(b'"method"', b'"hops":[12,7,30],"method"'), latency_ms="hops[-1]"),
        "escapes in a wanted value": timer(edited(b"/", b"\\/")),
        "json()": timer(edited(b'"method"', rb'"log":"{\"ms\":5,\"a\":\"b\"}","method"'), latency_ms="json(log).ms"),
        "extract()": timer(values, ip=r'extract(ip, "^[0-9.]+")'),
    }
    compare(timers)

    timers = {"standard": format_timer(NO_CHANGE, values)}
    for name in ("avro", "protobuf", "msgpack", "otlp", "debezium"):
        timers[CHANGES[name].title] = format_timer(CHANGES[name], encode(name, values))
    timers["the same, with its schema"] = format_timer(
        CHANGES["debezium"], with_connect_schema(encode("debezium", values))
    )
    compare(timers)


if __name__ == "__main__":
    main()
