"""OpenTelemetry traces and logs, in both encodings of the Collector's Kafka exporter: otlp_proto and otlp_json."""

from functools import cache
from typing import Any

from ksketch.decoding.formats import Decode
from ksketch.decoding.otlp.events import Event
from ksketch.decoding.otlp.json_encoding import decode_request
from ksketch.decoding.wanted import Wanted
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.model import Limits


def value_decoder(options: Input) -> Decode:
    @cache
    def protobuf_decoder() -> Decode:
        from ksketch.decoding.otlp.protobuf_encoding import RequestDecoder

        return RequestDecoder().decode

    def decode(payload: bytes) -> list[Event]:
        # The tag that opens the Protobuf is also a line feed, which may open JSON.
        if payload[:1] == b"\n":
            try:
                events: list[Event] = protobuf_decoder()(payload)
                return events
            except BadRecordError:
                if not payload.lstrip().startswith(b"{") or b"\x12" in payload:
                    raise
        return decode_request(payload)

    return decode


def picker(decoder: Decode, row: Any, wanted: Wanted, limits: Limits) -> Any:
    from ksketch.decoding.picking.otlp_plan import span_picker

    return span_picker(row, wanted, limits)


def transcoder(decoder: Decode) -> Any:
    from ksketch.decoding.transcoding.otlp import SpanTranscoder

    return SpanTranscoder()
