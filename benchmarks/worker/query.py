"""`ksketch query` over 100,000 summaries, beside a plain consumer that reads and parses them.

The job is of edition 1, so that it has no hours or days to take a short cut through.
"""

import json
import sys

import yaml

from benchmarks.worker.bench import Bench, BenchmarkError
from benchmarks.worker.installs import PEERS
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import Workload
from ksketch.job import parse_job
from ksketch.kafka.connection import FETCH_SETTINGS
from ksketch.runner.local import LocalRun

GROUPS, WINDOWS, EVENTS = 200, 500, 20


def roll_up(bench: Bench) -> dict[str, float]:
    workload = Workload(GROUPS * WINDOWS * EVENTS, GROUPS, per_window=GROUPS * EVENTS, zipf=False)
    name, figures = "bench-v1-query", {}
    if f"{name}-summaries" not in bench.topics():
        bench.create(f"{name}-summaries", 4)
        job = parse_job(yaml.safe_dump(bench.standard_job(name, "unused", edition=1)))
        producer = bench.producer(compression="lz4")
        for write in LocalRun(job).summarise_payloads(value for chunk in workload.chunks() for value in chunk):
            producer.produce(write.topic, write.value, write.key)
            producer.poll(0)
        producer.flush()
    ksketch, _, job_file = bench.ksketch_run(name, "unused", edition=1)
    task = {"bootstrap": bench.bootstrap, "topic": f"{name}-summaries", "records": GROUPS * WINDOWS, "name": name}
    plain = [sys.executable, str(PEERS / "parse.py"), json.dumps(task | {"fetch": FETCH_SETTINGS})]
    query = [ksketch, "query", job_file, "by_endpoint", "--format", "json"]
    commands = {"json": [*plain, "json"], "orjson": [*plain, "orjson"], "query": query}
    commands["query_a_tenth"] = [*query, "--to", str(workload.time_of(workload.records // 10))]
    for title, command in commands.items():
        with Measured(command, bench.scratch) as process:
            usage, count = process.wait(), json.loads(process.output())["count"]
        if count != workload.records // (10 if title == "query_a_tenth" else 1):
            raise BenchmarkError(f"{title} counted {count:,} events.")
        figures |= {f"{title}_seconds": usage.seconds, f"{title}_megabytes": usage.peak_bytes / 1e6}
    return figures
