"""Made-up requests to a web shop, with an incident each minute. No Kafka and no clock."""

import random
from typing import Any, NamedTuple

from ksketch.core.values import iso_time


class Endpoint(NamedTuple):
    path: str
    share: float
    median_ms: float
    median_bytes: int


ENDPOINTS = [
    Endpoint("/product", 0.45, 25, 24_000),
    Endpoint("/search", 0.30, 60, 9_000),
    Endpoint("/cart", 0.15, 15, 2_000),
    Endpoint("/checkout", 0.10, 90, 1_200),
]
FLOODED = ENDPOINTS[-1]
# Every address is from the ranges that RFC 5737 reserves for documentation.
FLOODER = "203.0.113.66"
INCIDENT_STARTS, INCIDENT_ENDS, INCIDENT_REPEATS = 10, 25, 60

_NETWORKS = ("192.0.2", "198.51.100")
_SHARES = [endpoint.share for endpoint in ENDPOINTS]
_USERS = 200_000
_FLOOD_SHARE = 0.2
_STALL_SHARE = 0.05


def in_incident(elapsed: float) -> bool:
    """At this many seconds after the traffic began."""
    return INCIDENT_STARTS <= elapsed % INCIDENT_REPEATS < INCIDENT_ENDS


class Traffic:
    """In an incident one client floods an endpoint, and a few of its requests stall: p99 shows it, and p50 does not."""

    def __init__(self, began: float, seed: int | None = None) -> None:
        """`began` is in epoch seconds."""
        self._began = began
        self._random = random.Random(seed)

    def request(self, elapsed: float) -> dict[str, Any]:
        chance, incident = self._random, in_incident(elapsed)
        if incident and chance.random() < _FLOOD_SHARE:
            endpoint, user, ip = FLOODED, _USERS, FLOODER
        else:
            (endpoint,) = chance.choices(ENDPOINTS, _SHARES)
            # Cubed, so that regulars come back often.
            user = int(_USERS * chance.random() ** 3)
            ip = f"{_NETWORKS[user % 2]}.{user // 2 % 254 + 1}"
        stalled = incident and endpoint is FLOODED and chance.random() < _STALL_SHARE
        return {
            "ts": iso_time(int((self._began + elapsed) * 1000)),
            "endpoint": endpoint.path,
            "status": 503 if stalled else 200,
            "latency_ms": round(endpoint.median_ms * chance.lognormvariate(0, 0.5) * (30 if stalled else 1), 1),
            "bytes": int(endpoint.median_bytes * chance.lognormvariate(0, 0.3)),
            "user": {"id": f"user-{user}"},
            "ip": ip,
        }
