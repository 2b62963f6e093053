"""Spans and log records from the OpenTelemetry SDK, through its own encoder."""

import base64
import json
import random

from google.protobuf import json_format
from opentelemetry.exporter.otlp.proto.common.log_encoder import encode_logs
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.logs import SeverityNumber
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs import export as log_export
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, Status, StatusCode

TEN = 1_767_607_200 * 10**9
"""2026-01-05T10:00:00Z"""
SERVICES = ["cart", "checkout", "search"]


def tracer_of(service, exporter):
    provider = TracerProvider(resource=Resource({"service.name": service}), shutdown_on_exit=False)
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    return provider.get_tracer("shop.http", "1.2")


def shop_spans(count, seed=1):
    """One a second from ten o'clock, over three services. Every tenth fails."""
    chance, exporter = random.Random(seed), InMemorySpanExporter()
    tracers = [tracer_of(service, exporter) for service in SERVICES]
    for index in range(count):
        route, start, failed = chance.choice(["/items/{id}", "/cart", "/pay"]), TEN + index * 10**9, index % 10 == 0
        attributes = {
            "http.request.method": "GET",
            "http.route": route,
            "http.response.status_code": 500 if failed else 200,
            "url.scheme": "https",
            "server.address": "shop.example",
            "user.id": f"user-{chance.randrange(10**6)}",
        }
        span = tracers[index % 3].start_span(f"GET {route}", None, SpanKind.SERVER, attributes, start_time=start)
        if failed:
            span.set_status(Status(StatusCode.ERROR, "no stock"))
        span.end(start + int(chance.lognormvariate(3, 1) * 10**6))
    return exporter.get_finished_spans()


def traces_request(spans):
    return encode_spans(spans)


def logs_request(*records):
    """Each record is the arguments of a logger's `emit`, with its severity as a number."""
    exporter = log_export.InMemoryLogRecordExporter()
    provider = LoggerProvider(resource=Resource({"service.name": "cart"}), shutdown_on_exit=False)
    provider.add_log_record_processor(log_export.SimpleLogRecordProcessor(exporter))
    for record in records:
        severity = SeverityNumber(record.get("severity_number", 0))
        provider.get_logger("shop.log").emit(**record | {"severity_number": severity})
    return encode_logs(exporter.get_finished_logs())


def as_otlp_json(request):
    """As the specification has it, and the Collector writes it: enums as numbers, and ids in hex."""

    def with_hex_ids(fields):
        ids = fields.keys() & {"traceId", "spanId", "parentSpanId"}
        return fields | {key: base64.b64decode(fields[key]).hex() for key in ids}

    text = json_format.MessageToJson(request, use_integers_for_enums=True)
    return json.dumps(json.loads(text, object_hook=with_hex_ids), separators=(",", ":")).encode()


ENCODINGS = {
    "otlp_proto": lambda request: request.SerializeToString(),
    "otlp_json": as_otlp_json,
    "protobuf's json": lambda request: json_format.MessageToJson(request).encode(),
    "snake case": lambda request: json_format.MessageToJson(request, preserving_proto_field_name=True).encode(),
}
