"""OpenTelemetry traces and logs, as the SDK's own encoder writes them."""

import gzip
import json
from collections import Counter

import pytest
from google.protobuf.internal.encoder import _VarintBytes
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, Status, StatusCode, set_span_in_context

from harness.jobs import make_job, run_locally
from ksketch.core.values import plain
from ksketch.decoding.formats import file_encoder, value_decoder
from ksketch.errors import BadRecordError, InputError
from ksketch.files.reader import as_read_from_file, read_payloads
from tests.support.otlp import ENCODINGS, TEN, as_otlp_json, logs_request, shop_spans, tracer_of, traces_request

METRICS = {"ms": {"type": "stats", "field": "duration_ms"}}
JOB = make_job(
    {"s": {"group_by": ["service.name", "status"], "window": "1m", "metrics": METRICS}}, input={"format": "otlp"}
)
every_encoding = pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)


def decode(payload):
    return plain(value_decoder(JOB.input)(payload))


@every_encoding
def test_a_span_with_every_kind_of_value(encode):
    exporter = InMemorySpanExporter()
    tracer = tracer_of("cart", exporter)
    parent = tracer.start_span("parent")
    values = {"text": "é", "empty": "", "zero": 0, "big": -(2**62), "half": 0.5, "none": 0.0, "no": False, "yes": True}
    attributes = values | {"a_list": [1, 0], "status": 503, "service.name": "own", "nan": float("nan")}
    span = tracer.start_span("pay", set_span_in_context(parent), SpanKind.CLIENT, attributes, start_time=TEN + 1)
    span.add_event("exception", {"exception.type": "Timeout"}, TEN + 5)
    span.set_status(Status(StatusCode.ERROR, "too slow"))
    span.end(TEN + 12_500_001)
    assert decode(encode(traces_request(exporter.get_finished_spans()))) == [
        {
            **values,
            "time": TEN + 1,
            "end_time": TEN + 12_500_001,
            "name": "pay",
            "duration_ms": 12.5,
            "kind": "CLIENT",
            "status": "ERROR",
            "status_message": "too slow",
            "trace_id": f"{span.context.trace_id:032x}",
            "span_id": f"{span.context.span_id:016x}",
            "parent_span_id": f"{parent.context.span_id:016x}",
            "events": [{"time": TEN + 5, "name": "exception", "exception.type": "Timeout"}],
            "service.name": "own",
            "scope.name": "shop.http",
            "scope.version": "1.2",
            "a_list": [1, 0],
            "attributes.status": 503,
            "nan": None,
        }
    ]


@every_encoding
def test_log_records(encode):
    request = logs_request(
        {"timestamp": TEN, "severity_number": 18, "severity_text": "Err", "body": "no", "attributes": {"status": 500}},
        {"observed_timestamp": TEN + 7, "severity_text": "warn", "body": {"a": [b"\xff"]}, "event_name": "paid"},
    )
    shared = {"service.name": "cart", "scope.name": "shop.log"}
    severity = {"severity": "ERROR", "severity_number": 18, "severity_text": "Err"}
    assert decode(encode(request)) == [
        shared | severity | {"time": TEN, "body": "no", "status": 500},
        shared
        | {
            "time": TEN + 7,
            "severity": "WARN",
            "severity_text": "warn",
            "body": {"a": ["base64:/w=="]},
            "name": "paid",
        },
    ]


def totals(job, payloads):
    summaries, letters, _ = run_locally(job, payloads)
    assert not letters
    return {
        (each["window"]["start"][11:16], *each["group"].values()): (
            each["count"],
            round(each["metrics"]["ms"]["sum"], 5),
        )
        for each in summaries
    }


def exact_totals(spans):
    counts, sums = Counter(), Counter()
    for span in spans:
        minute = (span.start_time - TEN) // (60 * 10**9)
        key = (f"10:{minute:02}", span.resource.attributes["service.name"], span.status.status_code.name)
        counts[key] += 1
        sums[key] += span.end_time - span.start_time
    return {key: (count, pytest.approx(sums[key] / 10**6)) for key, count in counts.items()}


@pytest.fixture(scope="module")
def spans():
    return shop_spans(150)


@every_encoding
def test_each_span_is_dated_by_its_own_start(encode, spans):
    assert totals(JOB, [encode(traces_request(spans))]) == exact_totals(spans)


LAYOUTS = {
    "lines": lambda request: as_otlp_json(request) + b"\n",
    "pretty": lambda request: b"\n" + json.dumps(json.loads(as_otlp_json(request)), indent=1).encode(),
    "bare": lambda request: request.SerializeToString(),
    "int32": lambda request: request.ByteSize().to_bytes(4) + request.SerializeToString(),
    "varint": lambda request: _VarintBytes(request.ByteSize()) + request.SerializeToString(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files(tmp_path, layout, spans):
    data, path = b"".join(LAYOUTS[layout](traces_request(spans[at : at + 50])) for at in (0, 50, 100)), tmp_path / "f"
    for saved in (data, gzip.compress(data)):
        path.write_bytes(saved)
        payloads = list(read_payloads(str(path), JOB.input))
        assert totals(as_read_from_file(JOB), payloads) == exact_totals(spans)
        assert list(map(file_encoder("otlp"), payloads)) == payloads
    if layout != "lines":
        path.write_bytes(data[:-9])
        with pytest.raises(InputError, match=r"cut short|not valid JSON"):
            list(read_payloads(str(path), JOB.input))


def test_a_protobuf_that_opens_like_json():
    requests = (logs_request({"observed_timestamp": TEN, "body": "x" * size}) for size in range(40, 90))
    payload = next(data for each in requests if (data := each.SerializeToString()).startswith(b"\n{"))
    assert decode(payload)[0]["time"] == TEN
    assert decode(b"\n" + as_otlp_json(logs_request({"timestamp": TEN})))[0]["time"] == TEN


@every_encoding
def test_odd_spans_do_not_cost_their_batch(encode):
    request = traces_request(shop_spans(7)[::3])
    timeless, backwards, early = request.resource_spans[0].scope_spans[0].spans
    timeless.start_time_unix_nano = timeless.end_time_unix_nano = 0
    backwards.end_time_unix_nano = TEN
    early.start_time_unix_nano, early.end_time_unix_nano = 5 * 10**9, 6 * 10**9
    found = [(event["time"], event["duration_ms"]) for event in decode(encode(request))]
    assert found == [(None, None), (TEN + 3 * 10**9, None), ("1970-01-01T00:00:05Z", 1000)]
    assert sum(each["count"] for each in run_locally(JOB, [encode(request)])[0]) == 3


@pytest.mark.parametrize("code", [b'"2"', b"2.0", b'"ERROR"'])
def test_a_status_as_careless_encoders_write_it(code, spans):
    payload = as_otlp_json(traces_request(spans[:1]))
    assert b'"code":2' in payload and decode(payload.replace(b'"code":2', b'"code":' + code))[0]["status"] == "ERROR"


def test_text_that_is_not_utf8_is_spelt_with_escapes(spans):
    payload = traces_request(spans[:1]).SerializeToString().replace(b"https", b"http\xe9")
    assert decode(payload)[0]["url.scheme"] == "http\\xe9"


@every_encoding
def test_metrics_are_refused_by_name(encode):
    metric = {"name": "sixteen letters.", "description": "8 of 'em", "sum": {"data_points": [{"as_int": 1}]}}
    request = ExportMetricsServiceRequest(resource_metrics=[{"scope_metrics": [{"metrics": [metric]}]}])
    with pytest.raises(BadRecordError, match="metrics are not read"):
        decode(encode(request))


@pytest.mark.parametrize(
    "payload", [b"", b"{}", b'{"resource": 1}', b"[]", b'{"resourceSpans": 1}', b"\n\x03abc", b"\n\x00", b"a=1"]
)
def test_other_data_is_refused(payload):
    with pytest.raises(BadRecordError, match="not OTLP"):
        decode(payload)


@pytest.mark.parametrize("encoding", ["otlp_proto", "otlp_json"])
def test_a_small_record_cannot_multiply_its_resource(encoding):
    request = logs_request({"timestamp": TEN})
    for index in range(3000):
        request.resource_logs[0].resource.attributes.add(key=str(index))
        request.resource_logs[0].scope_logs[0].log_records.add()
    with pytest.raises(BadRecordError, match="send_batch_max_size"):
        decode(ENCODINGS[encoding](request))
