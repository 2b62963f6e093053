"""The standard job in Quix Streams: a sink that keeps sketches in memory, and publishes at each checkpoint."""

import gc

from quixstreams import Application
from quixstreams.sinks import BaseSink
from sketch_table import SketchTable
from task import PUBLISH_SECONDS, TASK


class SketchSink(BaseSink):
    def __init__(self, producer):
        super().__init__()
        self._producer, self._table, self._batch = producer, SketchTable(), []

    def add(self, value, key, timestamp, headers, topic, partition, offset):
        self._batch.append(value)
        if len(self._batch) >= 1000:
            self._sketch()

    def flush(self):
        self._sketch()
        for key, value in self._table.changed():
            self._producer.produce(f"{TASK['name']}-summaries", value, key)
        self._producer.flush()

    def _sketch(self):
        self._table.update(self._batch)
        self._batch.clear()


app = Application(
    TASK["bootstrap"],
    consumer_group=TASK["name"],
    auto_offset_reset="earliest",
    commit_interval=PUBLISH_SECONDS,
    consumer_extra_config=TASK["fetch"],
    producer_extra_config={"compression.type": "lz4"},
    loglevel="WARNING",
)
# Quix's JSON deserialiser is orjson.
app.dataframe(app.topic(TASK["topic"], value_deserializer="json")).sink(SketchSink(app.get_producer()))
gc.freeze()
gc.set_threshold(100_000)
app.run(count=TASK["records"], collect=False)
