"""Alerts when an endpoint's p99 is surely too high, and keeps each endpoint's distinct users in a table.

With the demo's job running: python examples/faust_alerts.py worker
"""

import os

import faust

from ksketch.faust import sketch_table, summary_topic

LIMIT_MS = 1000

app = faust.App(
    os.environ.get("FAUST_APP", "p99-alerts"),
    broker=f"kafka://{os.environ.get('KAFKA_BOOTSTRAP', 'localhost:9092')}",
    processing_guarantee="exactly_once",
    web_enabled=False,
    worker_redirect_stdouts=False,
)
summaries = summary_topic(app, os.environ.get("SUMMARY_TOPIC", "ksketch-demo-summaries"))
users = sketch_table(app, "users", partitions=4)


@app.agent(summaries)
async def alert(stream):
    async for record in stream:
        # A tombstone comes as None.
        if record and record.summary == "by_endpoint" and record.final and not record.overflow:
            endpoint, seen = record.group["endpoint"], record.metrics["users"].sketch()
            if endpoint in users:
                seen.merge(users[endpoint])
            users[endpoint] = seen
            p99 = record.metrics["latency_ms"].quantiles["p99"]
            if p99.lower is not None and p99.lower > LIMIT_MS:
                print(f"ALERT {endpoint!r}: p99 is {p99.value:.0f} ms; {seen.estimate():.0f} users so far", flush=True)


if __name__ == "__main__":
    app.main()
