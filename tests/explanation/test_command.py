"""`ksketch explain` on real Kafka."""

import json
import random

from harness.jobs import ksketch
from ksketch import Worker

T0 = 1_700_006_400  # 2023-11-15T00:00:00Z
METRICS = {
    "latency": {"type": "quantiles", "field": "ms"},
    "top": {"type": "heavy_hitters", "field": "client"},
    "slowest": {"type": "sample", "method": "largest", "by": "ms", "size": 1},
}


def test_it_finds_the_client_in_plain_and_hopping_windows(scenario):
    plain = {"group_by": ["path", "zone"], "window": "1m", "metrics": METRICS}
    summaries = {"plain": plain, "hopping": plain | {"window": {"size": "2m", "every": "1m"}}}
    scenario.define(summaries, edition=2, input={"timestamp": "ts", "idle": "1h"})
    scenario.create_topic(1)
    chance, events = random.Random(1), []
    for tick in range(5000):
        at, path, client = tick * 0.3, chance.choice(["/a", "/[b]*"]), chance.randrange(12)
        slow = 30 if (path, client) == ("/[b]*", 7) and 600 <= at < 1200 else 1
        events.append({"ts": T0 + at, "path": path, "zone": None, "client": client, "ms": chance.uniform(5, 9) * slow})
    scenario.produce(events)
    Worker(scenario.job, until_end=True).run()

    def explain(summary, start, *flags):
        asked = ["--metric", "latency", "--from", f"2023-11-15T00:{start}", *flags]
        done = ksketch("explain", scenario.job_file, summary, *asked, "--format", "json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    for summary in summaries:
        found = explain(summary, "10:20", "--to", "2023-11-15T00:19:30")
        assert [each["group"] for each in found["groups"]] == [{"path": "/[b]*", "zone": None}]
        assert [(each["metric"], each["item"]) for each in found["items"]] == [("top", 7)]
        assert (found["before"]["events"], found["during"]["events"]) == (2000, 2000)
        assert [each["value"] for each in found["records"]] == [events[each["offset"]] for each in found["records"]]
        assert found["notes"] == [
            "The range is widened to whole windows: 2023-11-15T00:10:00Z to 2023-11-15T00:20:00Z."
        ]

    to_the_end = explain("plain", "20", "--by", "path")
    assert [(each["group"], each["change"]) for each in to_the_end["groups"]] == [({"path": "/[b]*"}, "fell")]
    assert (to_the_end["before"]["start"], to_the_end["during"]["end"]) == (
        "2023-11-15T00:15:00Z",
        "2023-11-15T00:25:00Z",
    )
    assert explain("plain", "20", "--against", "20m")["verdict"] == "nothing"
    assert explain("plain", "00", "--group", "path=/a")["verdict"] == "no_baseline"
    assert "There is data for --from 2023-11-15T00:00:00Z" in explain("plain", "50")["notes"][0]
