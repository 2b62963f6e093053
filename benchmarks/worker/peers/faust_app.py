"""The standard job in Faust: an agent over raw values, with sketches in memory and not in a table."""

import asyncio
import gc
import os
import time

import faust
import uvloop
from orjson import loads
from sketch_table import SketchTable
from task import PUBLISH_SECONDS, TASK

loop = uvloop.new_event_loop()
asyncio.set_event_loop(loop)
app = faust.App(
    TASK["name"],
    broker=f"kafka://{TASK['bootstrap']}",
    loop=loop,
    key_serializer="raw",
    value_serializer="raw",
    web_enabled=False,
    topic_disable_leader=True,
    broker_check_crcs=False,
    broker_max_poll_records=10_000,
    broker_commit_every=10**9,
    broker_commit_interval=PUBLISH_SECONDS,
    consumer_max_fetch_size=TASK["fetch"].get("max.partition.fetch.bytes", 2**20),
    stream_buffer_maxsize=10_000,
    stream_recovery_delay=0,
    stream_wait_empty=False,
    producer_linger=0.02,
)
summaries = app.topic(f"{TASK['name']}-summaries")


@app.agent(app.topic(TASK["topic"]))
async def summarise(stream):
    table, left, published_at = SketchTable(), TASK["records"], time.monotonic()
    async for values in stream.take(1000, within=0.1):
        table.update(map(loads, values))
        left -= len(values)
        if left <= 0 or time.monotonic() - published_at >= PUBLISH_SECONDS:
            published_at = time.monotonic()
            await asyncio.gather(*[await summaries.send(key=k, value=v) for k, v in table.changed()])
        if left <= 0:
            # Faust has no call that stops a worker from inside an agent.
            os._exit(0)


gc.freeze()
gc.set_threshold(100_000)
faust.Worker(app, loop=loop, loglevel="warning", quiet=True, redirect_stdouts=False).execute_from_commandline()
