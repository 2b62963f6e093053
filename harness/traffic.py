"""A stream with every fate that a record can have, and the exact answers for it."""

from collections import Counter
from functools import cache

import orjson
from confluent_kafka import Producer

from harness.scenario import wait_for
from ksketch.core.values import iso_time
from ksketch.wire.bookmarks import Ledger

START = 1_700_000_040_000
_KEPT = {"where": {"field": "keep", "equals": True}, "metrics": {"ids": {"type": "stats", "field": "id"}}}
SUMMARIES = {"minutes": {"group_by": "g", "window": "1m", "grace": "1s", **_KEPT}, "ever": {"group_by": "g", **_KEPT}}


@cache
def _minute(index):
    return iso_time(index * 60_000)


class Traffic:
    """Each event has its own id, and summaries add the ids up: a record lost cannot hide one doubled."""

    def __init__(self, scenario, groups=20, step=100, late_every=None):
        """Events are `step` milliseconds apart. One in `late_every` is dated up to a day earlier."""
        self.scenario, self.groups, self.step, self.late_every = scenario, groups, step, late_every
        self.ledger, self.counts, self.sums = Ledger(), Counter(), Counter()
        self._made, self._producer, self._failures = 0, None, []

    def define(self, **sections):
        self.scenario.define(SUMMARIES, **{**sections, "input": {"timestamp": "ts", **sections.get("input", {})}})

    def make(self, count, expected=True):
        """Events that are not `expected` must never be counted."""
        first, self._made = self._made, self._made + count
        events = [self._event(number) for number in range(first, self._made)]
        for event in events if expected else []:
            self.expect(event)
        return events

    def send(self, count, partition=None):
        return self.scenario.produce(self.make(count), partition)

    def pour(self, count):
        """As `send`, but quick enough for millions."""
        scenario = self.scenario
        if self._producer is None:
            settings = {
                "enable.idempotence": True,
                "delivery.report.only.error": True,
                "queue.buffering.max.messages": 0,
            }
            self._producer = Producer(
                {**scenario.settings, **settings, "on_delivery": lambda *e: self._failures.append(e)}
            )
        for index, event in enumerate(self.make(count)):
            value = orjson.dumps(event) if isinstance(event, dict) else event
            self._producer.produce(scenario.topic, value, None, index % scenario.partitions)
        assert self._producer.flush(120) == 0 and not self._failures, self._failures

    def expect(self, event):
        self.ledger.read += 1
        if event is None:
            self.ledger.tombstones += 1
        elif isinstance(event, bytes):
            self.ledger.dead_lettered += 1
        elif not event["keep"]:
            self.ledger.filtered += 1
        else:
            self.ledger.summarised += 1
            for key in (("minutes", _minute(event["ts"] // 60_000), event["g"]), ("ever", None, event["g"])):
                self.counts[key] += 1
                self.sums[key] += event["id"]

    def expected_in(self, fold):
        """The counts and sums of the hours or the days."""
        spelt = {"1h": lambda start: start[:13] + ":00:00Z", "1d": lambda start: start[:10] + "T00:00:00Z"}[fold]
        counts, sums = Counter(), Counter()
        for (name, start, group), count in self.counts.items():
            if start:
                counts[name, spelt(start), group] += count
                sums[name, spelt(start), group] += self.sums[name, start, group]
        return counts, sums

    def published(self, topic=None):
        counts, sums = Counter(), Counter()
        for summary in self.scenario.summaries(topic=topic):
            key = summary["summary"], summary["window"] and summary["window"]["start"], summary["group"]["g"]
            counts[key] += summary["count"]
            sums[key] += summary["metrics"]["ids"]["sum"]
        return counts, sums

    def misrevised(self):
        """How many records follow a final one of their key, and how many do not raise its revision."""
        job, after_final, not_raised = self.scenario.job, 0, 0
        for topic in filter(None, [job.summary_topic, job.live_topic, *map(job.fold_topic, job.output.keep.folds)]):
            last = {}
            for message in self.scenario.read(topic):
                if message.value() is None or job.name.encode() not in (message.key() or b""):
                    last.pop(message.key(), None)
                    continue
                summary = orjson.loads(message.value())
                was_final, revision = last.get(message.key(), (False, 0))
                after_final += was_final
                not_raised += summary["revision"] <= revision
                last[message.key()] = summary["final"], summary["revision"]
        return after_final, not_raised

    def verify(self):
        """Waits for the running workers to catch up, then checks."""
        scenario = self.scenario
        wait_for(lambda: scenario.ledger().read >= self.ledger.read, lambda: f"{scenario.ledger()}\n{scenario.logs()}")
        scenario.wait_until_merged()
        self.check()

    def check(self):
        """Requires exact counts, a balanced ledger and each dead letter once."""
        scenario = self.scenario
        assert self.published() == (self.counts, self.sums), scenario.logs()
        assert self.misrevised() == (0, 0)
        assert scenario.ledger() == self.ledger
        letters = [message.value() for message in scenario.read(scenario.job.dead_letter_topic)]
        assert len(letters) == len(set(letters)) == self.ledger.dead_lettered
        assert "Traceback" not in scenario.logs(), scenario.logs()

    def _event(self, number):
        if number % 97 == 50:
            return None
        if number % 101 == 60:
            return b"broken %d" % number
        moment = START + number * self.step
        if self.late_every and number % self.late_every == 0:
            moment -= number * 7919 % 86_400_000
        return {"id": number, "ts": moment, "g": number % self.groups, "keep": number % 13 != 7}
