"""An edition 2 job on real Kafka, whose readers are held against the events that it was sent."""

import json
import urllib.request

from confluent_kafka import TopicPartition

import ksketch
from harness.jobs import ksketch as command
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.subscriber.query import Query

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
T0 = 1_700_006_400_000  # 2023-11-15T00:00:00Z
METRICS = {"v": {"type": "stats", "field": "v"}, "q": {"type": "quantiles", "field": "v", "method": "kll"}}
MINUTES = {"window": "1m", "group_by": "g", "metrics": METRICS}
INPUT = {"timestamp": "ts", "idle": "1h"}
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


class History:
    """A job, and every event that it was sent."""

    def __init__(self, scenario, summaries, **sections):
        self.scenario, self.events = scenario, []
        scenario.define(summaries, input=INPUT, **{"edition": 2, **sections})
        scenario.create_topic(1)

    def send(self, start, end, step=MINUTE, group=lambda index: index % 2):
        events = [{"ts": T0 + at, "g": group(index), "v": at} for index, at in enumerate(range(start, end, step))]
        self.scenario.produce(events)
        self.events += events

    def run(self, *arguments, **options):
        self.send(*arguments, **options)
        ksketch.Worker(self.scenario.job, until_end=True).run()

    def truth(self, start=None, end=None, group=None):
        values = [e["v"] for e in self.events if (start or 0) <= e["v"] < (end or 2**60) and group in (None, e["g"])]
        return len(values), sum(values)

    def query(self, start=None, end=None, name="s", by=()):
        query = Query(self.scenario.job, name, by, *(None if at is None else T0 + at for at in (start, end)))
        records = [rollup.record() for rollup in query.run()]
        query.answers = {each["group"].get("g"): (each["count"], each["metrics"]["v"]["sum"]) for each in records}
        query.complete = all(each["complete"] for each in records)
        return query

    def check(self, start=None, end=None, name="s"):
        query = self.query(start, end, name)
        assert (query.answers, query.warnings, query.complete) == ({None: self.truth(start, end)}, [], True)
        return [piece.fold for piece in query.pieces]

    def expire(self, topic):
        """As retention would."""
        counts = {topic: len(self.scenario.admin.list_topics(topic, 30).topics[topic].partitions)}
        with Offsets(Connection.of(self.scenario.job)) as offsets:
            ends = [TopicPartition(*name, end) for name, end in offsets.ends(all_partitions(counts)).items()]
        for future in self.scenario.admin.delete_records(ends).values():
            future.result()

    def audit(self):
        done = command("audit", self.scenario.job_file, "--all")
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr
        return done.stdout


def ask(url, path):
    return json.load(fetch(f"{url}api/{path}"))


def shown(url, choice):
    total = ask(url, f"view?summary=s&{choice}")["total"]
    return total["count"], total["metrics"]["v"]["sum"]
