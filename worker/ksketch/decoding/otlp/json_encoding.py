"""OTLP in JSON.

The specification asks for keys in camel case, ids in hex and enums as numbers. Protobuf's own JSON mapping, which many
scripts use, has base64 ids and enums by name, and can keep the keys in snake case. Both are read.
"""

import base64
import re
from contextlib import suppress
from typing import Any

import msgspec

from ksketch.core.values import as_number
from ksketch.decoding.formats import Several
from ksketch.decoding.json_text import decode_value
from ksketch.decoding.otlp.events import (
    KINDS,
    LEVELS,
    METRICS_REFUSED,
    STATUSES,
    Budget,
    Event,
    event_in_span,
    log_event,
    scope_fields,
    span_event,
)
from ksketch.decoding.value_limit import MOST_VALUES, too_many_values
from ksketch.errors import BadRecordError

_ENUMS = (
    {f"SPAN_KIND_{name}": number for number, name in KINDS.items()}
    | {f"{prefix}{name}": number for number, name in STATUSES.items() for prefix in ("STATUS_CODE_", "")}
    | {
        f"SEVERITY_NUMBER_{name}{suffix}": 4 * level + step
        for level, name in enumerate(LEVELS)
        for step, suffix in enumerate(["", "2", "3", "4"], 1)
    }
)
_OLD_KEYS = {
    "instrumentationLibrarySpans": "scopeSpans",
    "instrumentationLibraryLogs": "scopeLogs",
    "instrumentationLibrary": "scope",
}
_SNAKE = re.compile("_([a-z])")
_NOT_OTLP = "not OTLP: it has no resourceSpans or resourceLogs"


class _Message(msgspec.Struct, rename="camel", gc=False):
    """Any field may be null."""


class _Value(_Message):
    string_value: Any = None
    int_value: Any = None
    double_value: Any = None
    bool_value: Any = None
    bytes_value: Any = None
    array_value: "_Values | None" = None
    kvlist_value: "_Pairs | None" = None


class _Pair(_Message):
    key: str | None = None
    value: _Value | None = None


class _Values(_Message):
    values: list[_Value | None] | None = None


class _Pairs(_Message):
    values: list[_Pair] | None = None


class _Attributed(_Message):
    attributes: list[_Pair] | None = None


class _Scope(_Attributed):
    name: str | None = None
    version: str | None = None


class _Status(_Message):
    code: int | float | str | None = None
    message: str | None = None


class _SpanEvent(_Attributed):
    time_unix_nano: str | int | float | None = None
    name: str | None = None


class _Span(_Attributed):
    trace_id: str | None = None
    span_id: str | None = None
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | float | str | None = None
    start_time_unix_nano: str | int | float | None = None
    end_time_unix_nano: str | int | float | None = None
    events: list[_SpanEvent] | None = None
    status: _Status | None = None


class _Log(_Attributed):
    time_unix_nano: str | int | float | None = None
    observed_time_unix_nano: str | int | float | None = None
    severity_number: int | float | str | None = None
    severity_text: str | None = None
    body: _Value | None = None
    event_name: str | None = None
    trace_id: str | None = None
    span_id: str | None = None


class _ScopeItems(_Message):
    scope: _Scope | None = None
    spans: list[_Span] | None = None
    log_records: list[_Log] | None = None


class _ResourceItems(_Message):
    resource: _Attributed | None = None
    scope_spans: list[_ScopeItems] | None = None
    scope_logs: list[_ScopeItems] | None = None


class _Request(_Message):
    resource_spans: list[_ResourceItems] | None = None
    resource_logs: list[_ResourceItems] | None = None
    resource_metrics: list[_Message] | None = None


_decode_strictly = msgspec.json.Decoder(_Request).decode
_NO_SCOPE, _NO_STATUS = _Scope(), _Status()


def decode_request(payload: bytes) -> list[Event]:
    if len(payload) > 2 * MOST_VALUES and payload.count(b"{") > MOST_VALUES:
        raise too_many_values()
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        if events := _events(_decode_strictly(payload), Budget()):
            return events
    if b"resource" not in payload:
        raise BadRecordError(_NOT_OTLP)
    found = decode_value(payload)
    try:
        documents = found if isinstance(found, Several) else [found]
        requests = [msgspec.convert(_in_camel_case(each), _Request) for each in documents]
        if any(each.resource_metrics for each in requests):
            raise BadRecordError(METRICS_REFUSED)
        if any(each.resource_spans is None and each.resource_logs is None for each in requests):
            raise BadRecordError(_NOT_OTLP)
        budget = Budget()
        return [event for each in requests for event in _events(each, budget)]
    except RecursionError:
        raise BadRecordError("nested too deeply: see limits.depth") from None
    except (msgspec.ValidationError, ValueError) as error:
        raise BadRecordError(f"not OTLP: {str(error).partition(' - at ')[0]}") from None


def _in_camel_case(value: Any) -> Any:
    """The names of attributes are values in OTLP, so they stay as they are."""
    if isinstance(value, list):
        return list(map(_in_camel_case, value))
    if not isinstance(value, dict):
        return value
    keys = (_SNAKE.sub(lambda found: found[1].upper(), key) if "_" in key else key for key in value)
    return {_OLD_KEYS.get(key, key): _in_camel_case(inner) for key, inner in zip(keys, value.values(), strict=True)}


def _events(request: _Request, budget: Budget) -> list[Event]:
    events: list[Event] = []
    for resource in (*(request.resource_spans or ()), *(request.resource_logs or ())):
        of_resource = _attributes(resource.resource and resource.resource.attributes, {})
        for scoped in resource.scope_spans or resource.scope_logs or ():
            scope, spans, logs = scoped.scope or _NO_SCOPE, scoped.spans or (), scoped.log_records or ()
            inherited = _attributes(scope.attributes, of_resource | scope_fields(scope.name, scope.version))
            budget.spend(len(spans) + len(logs), inherited)
            events += [_span(span, inherited) for span in spans]
            events += [_log(log, inherited) for log in logs]
    return events


def _span(span: _Span, inherited: Event) -> Event:
    status = span.status or _NO_STATUS
    return span_event(
        _attributes(span.attributes, inherited.copy()),
        _nanoseconds(span.start_time_unix_nano),
        _nanoseconds(span.end_time_unix_nano),
        span.name or "",
        _enum(span.kind),
        _enum(status.code),
        status.message,
        _hex(span.trace_id),
        _hex(span.span_id),
        _hex(span.parent_span_id),
        list(map(_event_in_span, span.events)) if span.events else None,
    )


def _event_in_span(event: _SpanEvent) -> Event:
    return event_in_span(_attributes(event.attributes, {}), _nanoseconds(event.time_unix_nano), event.name or "")


def _log(log: _Log, inherited: Event) -> Event:
    return log_event(
        _attributes(log.attributes, inherited.copy()),
        _nanoseconds(log.time_unix_nano) or _nanoseconds(log.observed_time_unix_nano),
        _enum(log.severity_number),
        log.severity_text,
        _value(log.body),
        log.event_name,
        _hex(log.trace_id),
        _hex(log.span_id),
    )


def _attributes(pairs: list[_Pair] | None, into: Event) -> Event:
    for pair in pairs or ():
        value = pair.value
        into[pair.key or ""] = (value and value.string_value) or _value(value)
    return into


def _value(value: _Value | None) -> Any:
    if value is None:
        return None
    if value.string_value is not None:
        return value.string_value
    if (integer := value.int_value) is not None:
        try:
            return int(integer) if isinstance(integer, str) else integer
        except ValueError:
            return integer
    if (number := value.double_value) is not None:
        # NaN and the infinities are spelt as text.
        return as_number(number) if isinstance(number, str) else number
    if value.array_value is not None:
        return list(map(_value, value.array_value.values or ()))
    if value.kvlist_value is not None:
        return _attributes(value.kvlist_value.values, {})
    if value.bytes_value is not None:
        with suppress(TypeError, ValueError):
            return base64.b64decode(value.bytes_value, validate=True)
        return value.bytes_value
    return value.bool_value


def _nanoseconds(time: str | float | None) -> int:
    """Zero for what is not a time."""
    try:
        whole = int(time or 0)
    except (ValueError, OverflowError):
        return 0
    return whole if 0 < whole < 2**64 else 0


def _enum(value: float | str | None) -> int:
    if type(value) is int:
        return value
    return 0 if value is None else _ENUMS.get(str(value)) or int(as_number(value) or 0)


def _hex(identifier: str | None) -> str:
    if not identifier:
        return ""
    # Eight or sixteen bytes in base64 always end in padding.
    if identifier[-1] == "=":
        with suppress(ValueError):
            return base64.b64decode(identifier, "-_").hex()
    return identifier.lower()
