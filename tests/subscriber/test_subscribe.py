"""Subscribers on real Kafka: Python, the README's example, and Faust."""

import asyncio
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import msgspec
import pytest

import ksketch
import streamsketch
from harness.jobs import make_job, run_locally
from harness.scenario import CHECKOUT, WorkerProcess, wait_for
from ksketch.subscriber.records import SummaryRecord

LATENCY = {"type": "quantiles", "field": "ms"}
METRICS = {"latency": LATENCY, "latency_ms": LATENCY, "users": {"type": "distinct", "field": "user"}}
T0 = 1_700_000_040


def publish(scenario, **output):
    """Minute 0 is final with 60 events and a late part of 5. Minute 1 is open with 40."""
    summaries = {"by_endpoint": {"group_by": "endpoint", "window": "1m", "metrics": METRICS}}
    scenario.define(summaries, input={"timestamp": "ts", "idle": "1h"}, output={"partitions": 4, **output})
    scenario.create_topic(1)
    for seconds in (range(30), range(30, 100), range(5)):
        scenario.produce({"ts": T0 + s, "endpoint": "/pay", "ms": 2000 + s, "user": s % 50} for s in seconds)
        ksketch.Worker(scenario.job, until_end=True).run()


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_revisions_final_windows_late_parts_and_live_sketches(scenario, format):
    publish(scenario, format=format)
    scenario.open_transaction(scenario.job.summary_topic, range(4)).abort_transaction(30)

    def read(**options):
        return list(ksketch.subscribe(scenario.bootstrap, scenario.job.summary_topic, until_end=True, **options))

    everything = read()
    assert sorted((r.count, r.final, r.late) for r in everything) == [(5, 1, 1), (30, 0, 0), (40, 0, 0), (60, 1, 0)]
    assert sorted(record.count for record in read(final=True)) == [5, 60]
    assert (read(final=True, totals=True)[-1].count, read(summary="other"), read(start="latest")) == (65, [], [])
    total = ksketch.combine(everything)
    assert (total.count, total.final, total.group, total.metrics["users"].estimate) == (
        105,
        False,
        {"endpoint": "/pay"},
        50,
    )
    assert total.metrics["latency"].quantiles["p50"].value == total.metrics["latency"].sketch().quantile(0.5) == 2047

    async def read_async():
        return [
            r.count async for r in ksketch.subscribe(scenario.bootstrap, scenario.job.summary_topic, until_end=True)
        ]

    assert sorted(asyncio.run(read_async())) == [5, 30, 40, 60]


def test_it_waits_for_a_topic_and_another_thread_can_close_it(scenario):
    subscription, seen = ksketch.subscribe(scenario.bootstrap, f"{scenario.name}-summaries", final=True), []
    with ThreadPoolExecutor() as pool, subscription:
        reading = pool.submit(lambda: [seen.append(record.count) for record in subscription])
        publish(scenario)
        wait_for(lambda: sorted(seen) == [5, 60])
    assert len(reading.result()) == 2


def run_script(scenario, arguments, **environment):
    scenario.workers.append(
        WorkerProcess([sys.executable, "-u", *arguments], scenario.folder / "script.log", env=os.environ | environment)
    )
    return scenario.workers[-1]


def test_the_readme_example_runs_as_printed(scenario):
    publish(scenario)
    code = re.search(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL)[1]
    code = code.replace("localhost:9092", scenario.bootstrap).replace("web-summaries", scenario.job.summary_topic)
    run_script(scenario, ["-c", code]).wait_for_log(
        "2023-11-14 22:14:00+00:00 {'endpoint': '/pay'} 2059.0 (2059.0, 2059.0)"
    )


def test_a_faust_app_alerts_and_logs_its_table_of_sketches(scenario):
    publish(scenario)
    name = f"{scenario.name}-faust"
    arguments = ["examples/faust_alerts.py", "--datadir", scenario.folder, "worker"]
    app = run_script(
        scenario,
        arguments,
        FAUST_APP=name,
        KAFKA_BOOTSTRAP=scenario.bootstrap,
        SUMMARY_TOPIC=scenario.job.summary_topic,
    )
    app.wait_for_log("ALERT '/pay': p99 is 2059 ms; 50 users so far")
    logged = wait_for(lambda: scenario.read(f"{name}-users-changelog"), lambda: app.log)
    assert streamsketch.from_bytes(logged[-1].value()).estimate() in (5, 50)


EVERY_TYPE = {
    **{method: {**LATENCY, "method": method, "quantiles": [0.5, 0.999]} for method in ("kll", "ddsketch", "frugal")},
    "d": {"type": "distinct", "field": "ms"},
    "h": {"type": "heavy_hitters", "field": "ms"},
    "m": {"type": "stats", "field": "none"},
    "s": {"type": "sample"},
}


@pytest.mark.parametrize("sketch_format", ["streamsketch", "datasketches"])
def test_the_json_schema_fits_and_one_record_combines_to_itself(sketch_format):
    """To renew it: python -m ksketch.subscriber.records > config/summary.schema.json"""
    job = make_job({"s": {"window": "1m", "metrics": EVERY_TYPE}}, output={"sketch_format": sketch_format})
    (record,), _, _ = run_locally(job, [{"ms": ms} for ms in range(5)])
    schema = json.loads((CHECKOUT / "config" / "summary.schema.json").read_text())
    jsonschema.validate(record, schema)
    assert schema["$defs"] == json.loads(json.dumps(msgspec.json.schema(SummaryRecord)["$defs"]))
    typed = msgspec.json.decode(json.dumps(record), type=SummaryRecord)
    for name, metric in ksketch.combine([typed]).metrics.items():
        without = {"sketch_bytes": None, "sketch_format": ""}
        assert msgspec.structs.replace(metric, **without) == msgspec.structs.replace(typed.metrics[name], **without)


def test_the_faust_helper_adds_the_live_topic():
    code = (
        "import faust; from ksketch.faust import summary_topic\n"
        "app = faust.App('a', processing_guarantee='exactly_once')\n"
        "print([summary_topic(app, 'web-summaries', live).topics for live in (False, True, 'other')])"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed == "[('web-summaries',), ('web-summaries', 'web-live'), ('web-summaries', 'other')]\n"
