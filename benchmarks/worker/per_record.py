"""The CPU time of the per-record path alone, for the standard job and ordinary changes to it. It needs no Kafka.

    .venv/bin/python -m benchmarks.worker.per_record

Reading from Kafka and committing cost the same for each of them, so a worker's ratios are nearer to 1 than these.
"""

import time
from collections.abc import Callable
from statistics import median

import yaml
from confluent_kafka import Message

from benchmarks.worker.bench import STANDARD_JOB
from benchmarks.worker.workload import Workload
from ksketch.job import Job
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
    rounds = [{name: measure() for name, measure in timers.items()} for _ in range(ROUNDS)]
    for name in timers:
        ratio = median(each[name] / each["standard"] for each in rounds)
        print(f"{name:<30}{median(each[name] for each in rounds):>7,.0f} ns  {ratio:5.2f}x")


if __name__ == "__main__":
    main()
