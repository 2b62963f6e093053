"""The event that a span or a log record becomes, whichever encoding it came in."""

from typing import Any

from ksketch.core.values import iso_time
from ksketch.errors import BadRecordError

Event = dict[str, Any]

KINDS = dict(enumerate(["UNSPECIFIED", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER"]))
STATUSES = dict(enumerate(["UNSET", "OK", "ERROR"]))
LEVELS = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"]
"""Each has four severity numbers, from 1 on."""

METRICS_REFUSED = "OTLP metrics are not read, only traces and logs"

# From here on, the size of a time shows that it is in nanoseconds.
MARCH_1973 = 10**17
MOST_FIELDS = 4_000_000
OWN_FIELDS = 12


class Budget:
    """Every event gets a copy of its resource's attributes, so a small record could fill the memory."""

    def __init__(self) -> None:
        self._fields = MOST_FIELDS

    def spend(self, events: int, inherited: Event) -> None:
        self._fields -= (events + 1) * (len(inherited) + OWN_FIELDS)
        if self._fields < 0:
            raise BadRecordError(
                f"its events would have over {MOST_FIELDS:,} fields: lower the Collector's send_batch_max_size"
            )


def scope_fields(name: str | None, version: str | None) -> Event:
    return {key: value for key, value in (("scope.name", name), ("scope.version", version)) if value}


def span_event(
    attributes: Event,
    start: int,
    end: int,
    name: str,
    kind: int,
    status: int,
    status_message: str | None,
    trace_id: str,
    span_id: str,
    parent_span_id: str,
    events: list[Event] | None,
) -> Event:
    own: Event = {
        "time": start if start >= MARCH_1973 else _early_time(start),
        "end_time": end if end >= MARCH_1973 else _early_time(end),
        "name": name,
        "duration_ms": (end - start) / 1_000_000 if 0 < start <= end else None,
        "kind": KINDS.get(kind, kind),
        "status": STATUSES.get(status, status),
        "trace_id": trace_id or None,
        "span_id": span_id or None,
        "parent_span_id": parent_span_id or None,
    }
    if status_message:
        own["status_message"] = status_message
    if events:
        own["events"] = events
    return _joined(own, attributes)


def event_in_span(attributes: Event, time: int, name: str) -> Event:
    return _joined({"time": time if time >= MARCH_1973 else _early_time(time), "name": name}, attributes)


def log_event(
    attributes: Event,
    time: int,
    severity_number: int,
    severity_text: str | None,
    body: Any,
    name: str | None,
    trace_id: str,
    span_id: str,
) -> Event:
    own: Event = {"time": time if time >= MARCH_1973 else _early_time(time), "body": body}
    if 0 < severity_number <= 4 * len(LEVELS):
        own["severity"], own["severity_number"] = LEVELS[(severity_number - 1) // 4], severity_number
    elif severity_text:
        own["severity"] = severity_text.upper()
    if severity_text:
        own["severity_text"] = severity_text
    if name:
        own["name"] = name
    if trace_id:
        own["trace_id"] = trace_id
    if span_id:
        own["span_id"] = span_id
    return _joined(own, attributes)


def _early_time(nanoseconds: int) -> str | None:
    """Zero means unknown. A device with no clock counts from 1970, and its number would be taken for seconds."""
    return iso_time(nanoseconds // 1_000_000) if nanoseconds > 0 else None


def _joined(own: Event, attributes: Event) -> Event:
    event = own | attributes
    if len(event) == len(own) + len(attributes):
        return event
    return own | {f"attributes.{key}" if key in own else key: value for key, value in attributes.items()}
