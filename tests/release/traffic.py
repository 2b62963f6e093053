"""The events and the job behind the pins and the golden topics. Recorded files depend on every value here."""

import json

import yaml

START = 1_699_999_980_000
"""2023-11-14T22:13:00Z, 47 minutes before midnight in Paris."""

EVERY_METHOD = {
    "ids": {"type": "stats", "field": "id"},
    "latency": {"type": "quantiles", "field": "ms"},
    "even_odd": {"type": "quantiles", "field": "ms", "method": "even_odd", "quantiles": [0.25, 0.999]},
    "sampled": {"type": "quantiles", "field": "ms", "method": "sample", "epsilon": 0.2},
    "ddsketch": {"type": "quantiles", "field": "ms", "method": "ddsketch"},
    "frugal": {"type": "quantiles", "field": "ms", "method": "frugal"},
    "users": {"type": "distinct", "field": "user"},
    "kmv": {"type": "distinct", "field": "user", "method": "kmv"},
    "trailing_zeros": {"type": "distinct", "field": "user", "method": "trailing_zeros"},
    "top": {"type": "heavy_hitters", "field": "ip", "top": 2},
    "reservoir": {"type": "sample", "size": 2},
    "with_replacement": {"type": "sample", "size": 2, "method": "with_replacement", "field": "id", "weight": "ms"},
    "bottom_k": {"type": "sample", "size": 2, "method": "bottom_k", "fields": ["id"]},
}
KEPT = {"field": "keep", "equals": True}


def event(number, moment):
    """None is a tombstone, and bytes are a dead letter."""
    if number % 97 == 50:
        return None
    if number % 101 == 60:
        return b"broken %d" % number
    return {
        "id": number,
        "ts": moment,
        "g": "ab"[number // 2 % 2],
        "shop": number % 7,
        "ms": None if number % 17 == 3 else "slow" if number % 19 == 4 else 1 + number * 7919 % 1009,
        "user": f"user-{number * 31 % 1201}",
        "ip": "flood" if number % 3 else "steady" if number % 7 > 1 else f"ip-{number}",
        "keep": number % 13 != 7,
    }


def encoded(events):
    return [json.dumps(each).encode() if isinstance(each, dict) else each for each in events]


def write_job(folder, name, bootstrap, summaries, **sections):
    """A file with no `edition`. No partition goes idle, so the wall clock closes no window."""
    job = {"name": name, "kafka": {"bootstrap.servers": bootstrap, **sections.pop("kafka", {})}}
    job["input"] = {"topics": [f"{name}-in"], "timestamp": "ts", "idle": "1d"}
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump({**job, **sections, "summaries": summaries}, sort_keys=False))
    return path
