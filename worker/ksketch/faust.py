"""For Faust apps. Importing this registers two codecs.

`ksketch` reads the summary topic. `streamsketch` keeps a sketch as a table's value.
"""

from typing import Any

import faust
import msgspec

import streamsketch
from ksketch.errors import UsageError
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.subscription import live_topic_of

__all__ = ["SummaryRecord", "sketch_table", "summary_topic"]

_decode = decoder(SummaryRecord)


class SummaryCodec(faust.Codec):  # type: ignore[misc]
    def _loads(self, data: bytes) -> SummaryRecord:
        if (record := _decode(data)) is None:
            raise ValueError("not a ksketch summary record")
        return record

    def _dumps(self, record: SummaryRecord) -> bytes:
        return msgspec.json.encode(record)


class SketchCodec(faust.Codec):  # type: ignore[misc]
    def _loads(self, data: bytes) -> Any:
        return streamsketch.from_bytes(data)

    def _dumps(self, sketch: streamsketch.Sketch) -> bytes:
        return sketch.to_bytes()


faust.serializers.codecs.register("ksketch", SummaryCodec())
faust.serializers.codecs.register("streamsketch", SketchCodec())


def summary_topic(app: Any, topic: str, live: bool | str = False) -> Any:
    """A topic whose values are SummaryRecords. `live` adds the live drafts, as in `subscribe`, but in no set order."""
    if app.conf.processing_guarantee != faust.types.enums.ProcessingGuarantee.EXACTLY_ONCE:
        raise UsageError(
            "Faust would read summaries of aborted transactions. Make the app with processing_guarantee='exactly_once'."
        )
    return app.topic(
        *filter(None, [topic, live_topic_of(topic, live)]), key_serializer="raw", value_serializer="ksketch"
    )


def sketch_table(app: Any, name: str, **options: Any) -> Any:
    """A table of sketches. Assign a sketch back after changing it, or the change is not logged."""
    table = app.Table(name, **options)
    table.value_serializer = "streamsketch"
    return table
