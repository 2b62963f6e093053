"""Fits one set of settings to each kind of client.

A job gives its settings once, for all clients. librdkafka refuses some pairs of them, also where one of the two is a
default of ours, or means nothing to that client.
"""

from collections.abc import Mapping
from typing import Any

Settings = dict[str, Any]

_FETCH_HEADROOM = 512
_SMALLEST_MESSAGE_LIMIT = 1000
_USUAL_RESPONSE_LIMIT = 100_000_000
_USUAL_SESSION = 45_000
_MOST_IN_FLIGHT = 5


def for_any_client(settings: Settings, given: Mapping[str, Any]) -> Settings:
    """`given` is the part of `settings` that the user wrote."""
    first = _number(given, "reconnect.backoff.ms")
    if first > _number(settings, "reconnect.backoff.max.ms") and "reconnect.backoff.max.ms" not in given:
        return settings | {"reconnect.backoff.max.ms": first}
    return settings


def for_consumer(settings: Settings, given: Mapping[str, Any]) -> Settings:
    fitted = dict(settings)
    response, record = _number(given, "receive.message.max.bytes"), _number(given, "message.max.bytes")
    if response and "fetch.max.bytes" not in given:
        fitted["fetch.max.bytes"] = min(fitted["fetch.max.bytes"], response - _FETCH_HEADROOM)
    if not response and record > _USUAL_RESPONSE_LIMIT // 2:
        fitted["receive.message.max.bytes"] = max(2 * record, _number(fitted, "fetch.max.bytes") + _FETCH_HEADROOM)
    # A consumer only holds this against its fetch size. The broker sends a larger record all the same.
    fitted["message.max.bytes"] = _SMALLEST_MESSAGE_LIMIT
    poll_interval = _number(given, "max.poll.interval.ms")
    has_default_session = "session.timeout.ms" not in given and given.get("group.protocol", "classic") == "classic"
    if poll_interval and has_default_session:
        fitted["session.timeout.ms"] = min(poll_interval, fitted.get("session.timeout.ms", _USUAL_SESSION))
    return fitted


def for_producer(settings: Settings) -> Settings:
    """Each of these is an upper limit, so a lower one still honours it."""
    most = dict.fromkeys(("max.in.flight", "max.in.flight.requests.per.connection"), _MOST_IN_FLIGHT)
    if "transactional.id" in settings and (timeout := _number(settings, "transaction.timeout.ms")):
        most |= dict.fromkeys(("socket.timeout.ms", "message.timeout.ms", "delivery.timeout.ms"), timeout)
    return settings | {key: limit for key, limit in most.items() if _number(settings, key) > limit}


def _number(settings: Mapping[str, Any], key: str) -> int:
    """0 if it is absent or no number. librdkafka reports the latter."""
    text = str(settings.get(key, ""))
    return int(text) if text.isdecimal() else 0
