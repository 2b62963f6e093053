"""A job with every kind of window and every method, and the exact answers for what it was sent."""

import base64
import json
import math
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import streamsketch
from tests.release.traffic import EVERY_METHOD, KEPT, START, encoded, event, write_job

MINUTE = 60_000
MAX_GROUPS = 3
_IDS = {"where": KEPT, "metrics": {"ids": EVERY_METHOD["ids"]}}
SUMMARIES = {
    "tumbling": {"group_by": ["g"], "window": "20m", "where": KEPT, "metrics": EVERY_METHOD},
    "hopping": {"group_by": ["g"], "window": {"size": "25m", "every": "10m"}, **_IDS},
    "zoned": {"group_by": ["g"], "window": {"size": "1d", "zone": "Europe/Paris"}, **_IDS},
    "ever": {"where": KEPT, "metrics": EVERY_METHOD},
    "capped": {"group_by": ["shop"], "max_groups": MAX_GROUPS, **_IDS},
}


class LongJob:
    """Each event has its own id, and summaries add the ids up: a record lost cannot hide one doubled."""

    def __init__(self, cluster, folder, name, **sections):
        self.cluster, self.name, self.input = cluster, name, f"{name}-in"
        self.file = write_job(folder, name, cluster.bootstrap, SUMMARIES, **sections)
        self.made = 0

    def send(self, count, late=0):
        """Events two seconds apart, and then `late` ones for the first windows."""
        numbers = range(self.made, self.made + count + late)
        self.made = numbers.stop
        moments = [START + number * 2000 if index < count else START for index, number in enumerate(numbers)]
        self.cluster.send(self.input, encoded(map(event, numbers, moments)))

    def newest(self):
        return self.cluster.newest(f"{self.name}-summaries")

    def check(self, product, read_sketch=None):
        """Holds all that is published against the input topic. `read_sketch` takes a record and a metric's name."""
        read_sketch = read_sketch or _plain_sketch
        sent = {(each.partition(), each.offset()): each.value() for each in self.cluster.read(self.input)}
        events = {place: json.loads(value) for place, value in sent.items() if value and value.startswith(b"{")}
        kept = [each for each in events.values() if each["keep"]]
        records = list(self.newest().values())
        _check_totals(records, kept)
        for record in records:
            if record["summary"] == "ever":
                _check_estimates(record["metrics"], kept)
            for name, metric in record["metrics"].items():
                assert metric["count"] + metric["missing"] + metric["invalid"] == record["count"]
                assert read_sketch(record, name).count == metric["count"]
            for item in record["metrics"].get("reservoir", {}).get("items", []):
                assert item["value"] == events[item["partition"], item["offset"]]
            assert record["complete"]
        broken = [value for value in sent.values() if value and value.startswith(b"broken")]
        assert sorted(each.value() for each in self.cluster.read(f"{self.name}-dead-letters")) == sorted(broken)
        ledger = {"read": len(sent), "summarised": len(kept), "filtered": len(events) - len(kept), "skipped": 0}
        ledger |= {"tombstones": list(sent.values()).count(None), "dead_lettered": len(broken)}
        (status,) = product.json_lines("status", self.file, "--format", "json")
        assert {name: status["ledger"][name] for name in ledger} == ledger
        self._check_history()

    def _check_history(self):
        """A revision may skip numbers, but never goes back. A final part is published once."""
        last = {}
        for message in self.cluster.read(f"{self.name}-summaries"):
            record = json.loads(message.value())
            if earlier := last.get(message.key()):
                assert not earlier["final"] and earlier["revision"] < record["revision"], message.key()
            last[message.key()] = record


def _plain_sketch(record, name):
    return streamsketch.from_bytes(base64.b64decode(record["metrics"][name]["sketch"]))


def _check_totals(records, events):
    found, expected = defaultdict(Counter), defaultdict(Counter)
    for record in records:
        edges = record["window"] and (record["window"]["start"], record["window"]["end"])
        window = edges and tuple(int(datetime.fromisoformat(edge).timestamp()) * 1000 for edge in edges)
        group = "overflow" if record["overflow"] else next(iter(record["group"].values()), None)
        found[record["summary"], window, group].update(count=record["count"], ids=record["metrics"]["ids"]["sum"])
    shops = {group for summary, _, group in found if summary == "capped"} - {"overflow"}
    assert len(shops) == MAX_GROUPS
    for each in events:
        keys = [(summary, window, each["g"]) for summary, window in _windows(each["ts"])]
        keys += [("ever", None, None), ("capped", None, each["shop"] if each["shop"] in shops else "overflow")]
        for key in keys:
            expected[key].update(count=1, ids=each["id"])
    assert found == expected


def _windows(moment):
    for summary, size, hop in (("tumbling", 20 * MINUTE, 20 * MINUTE), ("hopping", 25 * MINUTE, 10 * MINUTE)):
        for start in range(moment // hop * hop, moment - size, -hop):
            yield summary, (start, start + size)
    midnight = datetime.fromtimestamp(moment // 1000, ZoneInfo("Europe/Paris")).replace(hour=0, minute=0, second=0)
    yield "zoned", tuple(int(edge.timestamp()) * 1000 for edge in (midnight, midnight + timedelta(days=1)))


def _check_estimates(metrics, events):
    """The worker's coins are not seeded, so a bound that holds by chance gets twice its width."""
    values = sorted(each["ms"] for each in events if isinstance(each["ms"], int))
    for name, label, share in (("latency", "p50", 0.5), ("even_odd", "p25", 0.25), ("sampled", "p50", 0.5)):
        metric, value = metrics[name], metrics[name]["quantiles"][label]["value"]
        assert (metric["count"], metric["min"], metric["max"]) == (len(values), values[0], values[-1])
        below, through = sum(each < value for each in values), sum(each <= value for each in values)
        slack = 2 * metric["rank_error"] * len(values)
        assert below - slack <= share * len(values) <= through + slack
    p90 = metrics["ddsketch"]["quantiles"]["p90"]
    assert p90["lower"] <= values[math.ceil(0.9 * len(values)) - 1] <= p90["upper"]
    users = len({each["user"] for each in events})
    for name in ("users", "kmv", "trailing_zeros"):
        assert metrics[name]["lower"] <= users <= metrics[name]["upper"]
    ips = Counter(each["ip"] for each in events)
    assert [item["item"] for item in metrics["top"]["items"]] == ["flood", "steady"]
    for item in metrics["top"]["items"]:
        assert item["lower"] <= ips[item["item"]] <= item["upper"]
        assert item["lower"] <= item["estimate"] <= item["upper"]
