"""OTLP in Protobuf: an ExportTraceServiceRequest or an ExportLogsServiceRequest.

The messages are declared here, with OTLP's field numbers, but not with its types. Strings are bytes, so that one that
is not UTF-8 does not cost the batch. An attribute stays bytes until it is looked up among those seen before, which
most are.
"""

from collections.abc import Sequence
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from ksketch.decoding.formats import Decode
from ksketch.decoding.otlp.events import (
    METRICS_REFUSED,
    Budget,
    Event,
    event_in_span,
    log_event,
    scope_fields,
    span_event,
)
from ksketch.decoding.proto_size import SizeCheck
from ksketch.errors import BadRecordError

# Traces, logs and metrics have the same shape down to their items. A star marks a repeated field.
_MESSAGES = {
    "Request": {1: "resources *ResourceItems"},
    "ResourceItems": {1: "resource Resource", 2: "scopes *ScopeItems"},
    "Resource": {1: "attributes *bytes"},
    "ScopeItems": {1: "scope Scope", 2: "items *bytes"},
    "Scope": {1: "name bytes", 2: "version bytes", 3: "attributes *bytes"},
    "Span": {
        1: "trace_id bytes",
        2: "span_id bytes",
        4: "parent_span_id bytes",
        5: "name bytes",
        6: "kind int32",
        7: "start fixed64",
        8: "end fixed64",
        9: "attributes *bytes",
        11: "events *SpanEvent",
        15: "status Status",
    },
    "SpanEvent": {1: "time fixed64", 2: "name bytes", 3: "attributes *bytes"},
    "Status": {2: "message bytes", 3: "code int32"},
    "Log": {
        1: "time fixed64",
        2: "severity_number int32",
        3: "severity_text bytes",
        5: "body Value",
        6: "attributes *bytes",
        9: "trace_id bytes",
        10: "span_id bytes",
        11: "observed_time fixed64",
        12: "event_name bytes",
    },
    "Pair": {1: "key bytes", 2: "value Value"},
    "Value": {
        1: "text bytes",
        2: "truth bool",
        3: "integer int64",
        4: "number double",
        5: "array Values",
        6: "pairs Pairs",
        7: "data bytes",
    },
    "Values": {1: "values *Value"},
    "Pairs": {1: "values *Pair"},
}
_REMEMBERED, _LONGEST_REMEMBERED = 8192, 256
_ODD_BYTES = "backslashreplace"


def _parsers(*names: str) -> list[Decode]:
    file, kinds = descriptor_pb2.FileDescriptorProto(name="otlp.proto"), descriptor_pb2.FieldDescriptorProto
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for number, declaration in fields.items():
            name, kind = declaration.split()
            label = kinds.LABEL_REPEATED if kind.startswith("*") else kinds.LABEL_OPTIONAL
            field, kind = message.field.add(name=name, number=number, label=label), kind.lstrip("*")
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = kinds.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return [_bounded_parser(pool.FindMessageTypeByName(name)) for name in names]


def _bounded_parser(descriptor: Any) -> Decode:
    parse, size = message_factory.GetMessageClass(descriptor).FromString, SizeCheck(descriptor)
    safe_size = size.safe_size

    def parse_if_bounded(data: bytes) -> Any:
        if len(data) > safe_size:
            try:
                size.check(data)
            except (LookupError, ValueError):
                raise DecodeError from None
        return parse(data)

    return parse_if_bounded


_parse_request, _parse_span, _parse_log, _parse_pair = _parsers("Request", "Span", "Log", "Pair")


class _Attributes(dict[bytes, tuple[str, Any]]):
    """From an attribute's bytes to its name and value."""

    def __missing__(self, encoded: bytes) -> tuple[str, Any]:
        pair = _parse_pair(encoded)
        name, value = pair.key.decode("utf-8", _ODD_BYTES), _value(pair.value)
        # Events must not share what can be changed.
        if len(encoded) <= _LONGEST_REMEMBERED and not isinstance(value, (list, dict)):
            if len(self) >= _REMEMBERED:
                self.clear()
            self[encoded] = name, value
        return name, value


class RequestDecoder:
    def __init__(self) -> None:
        self._attribute = _Attributes().__getitem__

    def decode(self, payload: bytes) -> list[Event]:
        events: list[Event] = []
        budget = Budget()
        try:
            for resource in _parse_request(payload).resources:
                of_resource = dict(map(self._attribute, resource.resource.attributes))
                for scoped in resource.scopes:
                    scope, items = scoped.scope, scoped.items
                    inherited = of_resource | scope_fields(_text(scope.name), _text(scope.version))
                    inherited.update(map(self._attribute, scope.attributes))
                    budget.spend(len(items), inherited)
                    if items:
                        read = self._spans if _are_spans(items) else self._logs
                        events += read(items[:], inherited)
        except DecodeError:
            raise BadRecordError("not OTLP: the Protobuf is damaged, or of another schema") from None
        if not events:
            raise BadRecordError("not OTLP: the Protobuf has no spans or log records")
        return events

    def _spans(self, items: list[bytes], inherited: Event) -> list[Event]:
        events, attribute = [], self._attribute
        for span in map(_parse_span, items):
            attributes, status, inner = inherited.copy(), span.status, span.events
            # A slice is much quicker than the library's iterator.
            attributes.update(map(attribute, span.attributes[:]))
            events.append(
                span_event(
                    attributes,
                    span.start,
                    span.end,
                    span.name.decode("utf-8", _ODD_BYTES),
                    span.kind,
                    status.code,
                    status.message.decode("utf-8", _ODD_BYTES),
                    span.trace_id.hex(),
                    span.span_id.hex(),
                    span.parent_span_id.hex(),
                    list(map(self._event_in_span, inner)) if inner else None,
                )
            )
        return events

    def _event_in_span(self, event: Any) -> Event:
        return event_in_span(dict(map(self._attribute, event.attributes)), event.time, _text(event.name))

    def _logs(self, items: list[bytes], inherited: Event) -> list[Event]:
        events, attribute = [], self._attribute
        for log in map(_parse_log, items):
            attributes = inherited.copy()
            attributes.update(map(attribute, log.attributes[:]))
            events.append(
                log_event(
                    attributes,
                    log.time or log.observed_time,
                    log.severity_number,
                    log.severity_text.decode("utf-8", _ODD_BYTES),
                    _value(log.body),
                    log.event_name.decode("utf-8", _ODD_BYTES),
                    log.trace_id.hex(),
                    log.span_id.hex(),
                )
            )
        return events


def _are_spans(items: Sequence[bytes]) -> bool:
    """Nothing in a request names its signal. But a field of another wire type is skipped, and so reads as empty."""
    first = _parse_span(items[0])
    if first.start or first.end:
        return True
    # A metric has its name where a span has its trace id, and a log record has a number there.
    if not first.trace_id:
        return False
    if any(span.start or span.end for span in map(_parse_span, items)):
        return True
    raise BadRecordError(METRICS_REFUSED)


def _text(data: bytes) -> str:
    return data.decode("utf-8", _ODD_BYTES)


def _value(value: Any) -> Any:
    if text := value.text:
        return text.decode("utf-8", _ODD_BYTES)
    if integer := value.integer:
        return integer
    for field, inner in value.ListFields():
        if field.name == "array":
            return list(map(_value, inner.values))
        if field.name == "pairs":
            return {_text(pair.key): _value(pair.value) for pair in inner.values}
        return "" if field.name == "text" else inner
    return None
