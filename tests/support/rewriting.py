"""Writes summary records by hand, and holds every reader against what should stand."""

import contextlib
import io
import json
import re
from contextlib import ExitStack, closing

from confluent_kafka import Producer

import ksketch
from harness.scenario import wait_for
from ksketch.dashboard.server import Dashboard
from ksketch.subscriber.present import Present
from ksketch.terminal.choice import Choice
from ksketch.terminal.lines import Lines
from ksketch.wire.summary import encode_key
from tests.support.history import ask


class Rewriter:
    def __init__(self, scenario):
        self._scenario = scenario
        self._producer = Producer({**scenario.settings, "transactional.id": f"{scenario.name}-rewriter"})
        self._producer.init_transactions(30)

    def standing(self, topic):
        """The newest record of each key in each partition, with that partition."""
        newest = {(each.key(), each.partition()): each.value() for each in self._scenario.read(topic)}
        return [(json.loads(value), partition) for (_, partition), value in newest.items() if value]

    def write(self, changes):
        """In one transaction. A change is a topic, a partition, a record, and whether to keep or to remove it."""
        self._producer.begin_transaction()
        for topic, partition, record, keep in changes:
            self._producer.produce(topic, json.dumps(record) if keep else None, encode_key(record), partition)
        self._producer.commit_transaction(30)


class Readers:
    """A dashboard, `watch`, and subscribers with and without totals, which all keep running."""

    def __init__(self, job):
        self.job, self._cleanup = job, ExitStack()
        keep = self._cleanup.enter_context
        self.dashboard = Dashboard(job)
        self.url = keep(self.dashboard.serving("127.0.0.1", 0))
        self._present, self._watched = keep(closing(Present(job))), []
        options = {"removals": True, "live": job.live_topic or False}
        self._subscriptions = [
            (keep(ksketch.subscribe(job.bootstrap, job.summary_topic, totals=totals, **options)), {})
            for totals in (False, True)
        ]

    def close(self):
        self._cleanup.close()

    def counts(self, name):
        self._watched += self._present.poll(0.01)
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), Lines(Choice(self.job, [name]), once=True) as lines:
            newest = {}
            for record in self._watched:
                newest[encode_key(record)] = record
            lines.show(newest.values())
        counts = {
            "dashboard": ask(self.url, f"view?summary={name}").get("total", {"count": 0})["count"],
            "watch": sum(int(count.replace(",", "")) for count in re.findall(r" count=(\S+)", printed.getvalue())),
        }
        for label, (subscription, newest) in zip(("parts", "totals"), self._subscriptions, strict=True):
            subscription._poll()
            while subscription._ready:
                record = subscription._ready.popleft()
                newest[record.summary, record.span, str(record.group), record.part * (label == "parts")] = record
            counts[label] = sum(each.count for each in newest.values() if each.summary == name)
        return counts

    def wait_for(self, **wanted):
        for name, count in wanted.items():
            wait_for(
                lambda name=name, count=count: set(self.counts(name).values()) == {count},
                lambda name=name, count=count: f"{count} of {name}, not {self.counts(name)}",
                30,
            )


def subscribed(job, name, topic=None, **options):
    """What a program that knows nothing of removals adds up."""
    records = list(
        ksketch.subscribe(job.bootstrap, topic or job.summary_topic, summary=name, until_end=True, **options)
    )
    return ksketch.combine(records).count if records else 0
