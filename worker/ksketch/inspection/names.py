"""What the words in a field's name suggest. Where order matters, the most telling is first."""

import re

TIMES = ["timestamp", "ts", "time", "created", "datetime", "date", "at", "epoch", "when", "day", "datum"]
OTHER_TIMES = {
    *("birth", "dob", "born", "expires", "expiry", "expiration", "due", "until", "deadline", "next"),
    *("end", "ended", "finished", "dropoff"),
}
"""Of times that are not when the event happened."""

GROUPS = [
    *("endpoint", "route", "path", "channel", "service", "table", "app", "container", "logger"),
    *("level", "type", "category", "carrier", "host", "hostname", "device", "sensor", "station", "region", "country"),
    *("store", "city", "status", "method"),
]
URLS = ["route", "endpoint", "path", "uri", "url", "target", "request"]
ACTORS = [
    *("user", "username", "customer", "client", "ip", "addr", "session", "device", "account", "sensor", "vehicle"),
    *("product", "sku", "item", "page", "path", "url", "origin"),
]
BATCHES = {"data", "rows", "records", "events"}
LEVELS = {"level", "severity", "lvl", "loglevel", "levelname"}
OUTCOMES = {"status", "state", "result", "outcome"}
REFERENCES = ["trace", "request", "order", "transaction"]
"""Of the ids by which one would look a record up."""

DURATIONS = ["latency", "duration", "elapsed", "took", "rtt", "delay", "ms", "millis", "time"]
AMOUNTS = ["delta", "amount", "total", "revenue", "price", "cost", "bytes", "size", "weight", "quantity", "units"]
READINGS = ["temperature", "temp", "mag", "magnitude", "load", "usage", "percent", "speed", "pressure", "humidity"]
MEASURES = [*DURATIONS, *AMOUNTS, *READINGS, "value"]
NEVER_COUNTERS = {*DURATIONS, *READINGS, "delta", "amount", "price", "cost"} - {"ms", "millis", "time"}

IDENTIFIERS = {
    *("id", "uuid", "guid", "num", "number", "no", "nr", "code", "status", "port", "pid", "tid", "uid", "gid", "zip"),
    *("zipcode", "postcode", "phone", "version", "seq", "sequence", "offset", "partition", "index", "idx", "lsn"),
    *("line", "lineno", "thread", "level", "severity", "priority", "type", "kind", "flags", "fips", "sku", "hash"),
    *("year", "quarter", "month", "week", "weekday", "day", "hour", "epoch", "tz", "timestamp", "ts", "at"),
    *("date", "on", "dob"),
    *("lat", "latitude", "lon", "lng", "longitude"),
}
"""Last words of numbers that name or place something."""
NOT_IDENTIFIERS = {"paid", "unpaid", "prepaid", "valid", "invalid", "bid", "grid", "liquid", "fluid", "humid", "mid"}
SENSITIVE = {"password", "passwd", "secret", "token", "authorization", "cookie", "key", "apikey"}

_ENDINGS = re.compile(r"([a-z]{3,})(timestamp|time|date|units|id)")


def words_of(name: str) -> list[str]:
    """However it is cased or punctuated. Some endings count as words, as in `orderid`."""
    words: list[str] = []
    for word in map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)):
        joined = word not in (*TIMES, *NOT_IDENTIFIERS, "uptime") and _ENDINGS.fullmatch(word)
        words += joined.groups() if joined else [word]
    return words or [""]
