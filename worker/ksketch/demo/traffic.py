"""Made-up requests to a web shop, with an incident each minute. No Kafka and no clock."""

import random
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from ksketch.core.values import iso_time


class Endpoint(NamedTuple):
    path: str
    per_thousand: int
    median_ms: float
    median_bytes: int


ENDPOINTS = [
    Endpoint("/product", 190, 25, 24_000),
    Endpoint("/search", 130, 60, 9_000),
    Endpoint("/home", 95, 18, 31_000),
    Endpoint("/cart", 75, 15, 2_000),
    Endpoint("/suggest", 60, 8, 600),
    Endpoint("/category", 50, 35, 18_000),
    Endpoint("/reviews", 44, 40, 12_000),
    Endpoint("/session", 38, 6, 300),
    Endpoint("/stock", 34, 12, 400),
    Endpoint("/checkout", 30, 90, 1_200),
    Endpoint("/login", 27, 110, 500),
    Endpoint("/shipping", 25, 45, 900),
    Endpoint("/account", 23, 20, 3_000),
    Endpoint("/orders", 21, 55, 7_000),
    Endpoint("/wishlist", 19, 22, 4_000),
    Endpoint("/offers", 18, 30, 6_000),
    Endpoint("/payment", 16, 160, 700),
    Endpoint("/address", 15, 17, 800),
    Endpoint("/coupons", 14, 28, 500),
    Endpoint("/tracking", 13, 70, 1_500),
    Endpoint("/compare", 12, 48, 15_000),
    Endpoint("/stores", 11, 14, 5_000),
    Endpoint("/help", 10, 10, 11_000),
    Endpoint("/returns", 9, 65, 2_500),
    Endpoint("/signup", 8, 130, 600),
    Endpoint("/invoice", 7, 220, 48_000),
    Endpoint("/logout", 6, 7, 200),
]
SLOW_ENDPOINT = ENDPOINTS[11]
# Every address is from the ranges that RFC 5737 reserves for documentation.
SLOW_CLIENT = "203.0.113.66"
BUSIEST_CLIENT = "203.0.113.7"
INCIDENT_STARTS, INCIDENT_ENDS, INCIDENT_REPEATS = 10, 25, 60

_NETWORKS = ("192.0.2", "198.51.100")
_RUNNING_SHARES = list(accumulate(endpoint.per_thousand for endpoint in ENDPOINTS))
_USERS = 200_000
_BUSIEST_SHARE = 0.25
"""Of every endpoint's requests."""
_SLOW_CLIENT_SHARE = 0.12
"""Of the slow endpoint's requests, at all times. It calls no other."""
_SLOWER = 50
_TIMEOUT_MS = 3000
_USUAL_ERRORS = 0.002

_EXAMPLE_BEGINS = 1_767_606_300  # 2026-01-05T09:45:00Z
_EXAMPLE_RATE, _EXAMPLE_SECONDS, _EXAMPLE_INCIDENT = 50, 2400, range(900, 1800)


def in_incident(elapsed: float) -> bool:
    """At this many seconds after the traffic began."""
    return INCIDENT_STARTS <= elapsed % INCIDENT_REPEATS < INCIDENT_ENDS


class Traffic:
    """In an incident one small client gets slow answers from one small endpoint. No count and no top client changes."""

    def __init__(self, began: float, seed: int | None = None) -> None:
        """`began` is in epoch seconds."""
        self._began = began
        self._random = random.Random(seed)

    def request(self, elapsed: float, incident: bool | None = None) -> dict[str, Any]:
        """By default there is an incident each minute."""
        chance = self._random
        (endpoint,) = chance.choices(ENDPOINTS, cum_weights=_RUNNING_SHARES)
        user, ip = self._client(endpoint)
        latency = endpoint.median_ms * chance.lognormvariate(0, 0.5)
        if ip == SLOW_CLIENT and (in_incident(elapsed) if incident is None else incident):
            latency *= _SLOWER
        return {
            "ts": iso_time(int((self._began + elapsed) * 1000)),
            "endpoint": endpoint.path,
            "status": 504 if latency > _TIMEOUT_MS else 500 if chance.random() < _USUAL_ERRORS else 200,
            "latency_ms": round(latency, 1),
            "bytes": int(endpoint.median_bytes * chance.lognormvariate(0, 0.3)),
            "user": {"id": f"user-{user}"},
            "ip": ip,
        }

    def _client(self, endpoint: Endpoint) -> tuple[int, str]:
        # Cubed, so that regulars come back often.
        draw, user = self._random.random(), int(_USERS * self._random.random() ** 3)
        if draw < _BUSIEST_SHARE:
            return user, BUSIEST_CLIENT
        if endpoint is SLOW_ENDPOINT and draw > 1 - _SLOW_CLIENT_SHARE:
            return _USERS, SLOW_CLIENT
        return user, f"{_NETWORKS[user % 2]}.{user // 2 % 254 + 1}"


def example_requests() -> Iterator[dict[str, Any]]:
    """Always the same 40 minutes, with the incident from 10:00 to 10:15."""
    traffic = Traffic(_EXAMPLE_BEGINS, seed=1)
    for tick in range(_EXAMPLE_RATE * _EXAMPLE_SECONDS):
        yield traffic.request(tick / _EXAMPLE_RATE, tick // _EXAMPLE_RATE in _EXAMPLE_INCIDENT)
