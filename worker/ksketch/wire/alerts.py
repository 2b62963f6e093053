"""Alert events, and what `ksketch alert` stores. Both are JSON, and docs/alerts.md describes them."""

from typing import Any, Literal

import msgspec

from ksketch.errors import StateError

Scope = Literal["group", "overflow", "others", "job"]
Reason = Literal["cleared", "no_data", "removed"]


class Figure(msgspec.Struct, frozen=True, gc=False):
    """An exact one is its own bounds. A bound that is not known is None."""

    value: float | None
    lower: float | None
    upper: float | None


class Event(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    incident: str
    """The same in a firing event and in its resolution."""
    id: str
    status: Literal["firing", "resolved"]
    reason: Reason | None = None
    job: str
    alert: str
    condition: str
    summary: str | None = None
    scope: Scope
    group: dict[str, Any] = {}
    since: str
    at: str
    window: dict[str, str] | None = None
    count: int | None = None
    """Of events. With the scope "others", of groups."""
    figures: dict[str, Figure] = {}
    labels: dict[str, str] = {}
    note: str = ""
    text: str = ""
    explanation: dict[str, Any] | None = None
    explanation_text: str | None = None


class _Stored(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    version: Literal[1] = 1


class Standing(_Stored, tag="standing", frozen=True, kw_only=True):
    """How far one alert has been judged. Times are epoch milliseconds."""

    alert: str
    watched_since: int
    checked_at: int = 0
    problem: str | None = None
    judged_through: int | None = None
    """The end of the newest window that was judged."""
    crowded_at: int = 0
    """The end of the newest window in which more groups would have fired than `max_groups` allows."""
    summarised: int = 0
    heard_at: int = 0
    """When the job's ledger was first seen at `summarised`."""


class Firing(_Stored, tag="firing", frozen=True, kw_only=True):
    event: Event
    receivers: tuple[str, ...]
    """Those that were told, and so must hear of its end."""


class Pending(_Stored, tag="pending", frozen=True, kw_only=True):
    """An event that a receiver has not yet taken."""

    receiver: str
    sequence: int
    event: Event


Stored = Standing | Firing | Pending

encode = msgspec.json.Encoder().encode
_decode_stored = msgspec.json.Decoder(Stored).decode


def event_key(event: Event) -> bytes:
    return encode({"job": event.job, "alert": event.alert, "scope": event.scope, "group": event.group})


def stored_key(job: str, record: Stored) -> bytes:
    if isinstance(record, Standing):
        return encode({"job": job, "standing": record.alert})
    if isinstance(record, Firing):
        return encode({"job": job, "firing": record.event.incident})
    return encode({"job": job, "pending": record.event.id, "receiver": record.receiver})


def read_stored(value: bytes, topic: str) -> Stored:
    try:
        record: Stored = _decode_stored(value)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise StateError(
            f"Cannot read a record of {topic!r}: it is damaged, or was written by a newer ksketch. Upgrade ksketch, "
            "or delete that topic, and with it the memory of what is firing."
        ) from None
    return record
