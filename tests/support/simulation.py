"""Both stages on a clock that the test moves, with topics held in lists."""

from collections import Counter, defaultdict

from harness.jobs import payload, strict_json
from ksketch.decoding.record import PlainRecord
from ksketch.stages.merge.stage import MergeStage
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.state import StateLog

NOW = 1_800_000_000_000


class Simulation:
    def __init__(self, job, partitions=2, layout=None):
        self.job, self.layout, self.now = job, layout or Layout(partitions=2), NOW
        self.ends = {("in", index): 0 for index in range(partitions)}
        self.logs = defaultdict(list)
        self.latest = defaultdict(dict)
        """The newest summary record, by topic and key."""
        self.sketch = self.new_sketch_stage(job, range(partitions))
        self.restart_merge(job)

    def new_sketch_stage(self, job, partitions):
        stage = SketchStage(job, self.layout)
        for index in partitions:
            stage.assign("in", index, self.ends["in", index], self.now)
        return stage

    def restart_merge(self, job=None):
        """As after a crash: only the topics are left."""
        self.merge = MergeStage(job or self.job, self.layout)
        for index in range(self.layout.partitions):
            log = StateLog(self.layout.state_size)
            for write in self.logs[self.job.state_topic, index]:
                log.read(write.key, write.value)
            self.merge.assign(index, log, self.now)

    def feed(self, events, partition=0, stage=None):
        first = self.ends["in", partition]
        records = [PlainRecord(payload(event), first + i, "in", partition, self.now) for i, event in enumerate(events)]
        self.ends["in", partition] += len(records)
        (stage or self.sketch).add(records)

    def step(self, seconds=2, stages=None):
        """Lets time pass, then commits each stage."""
        self.now += round(seconds * 1000)
        for stage in [self.sketch] if stages is None else stages:
            self.store(self.sketch_writes(stage))
        self.commit_merge()

    def sketch_writes(self, stage):
        ends = {name: self.ends[name] for name in stage.silent(self.now)}
        writes = list(stage.commit(self.now, {"in": len(self.ends)}, ends))
        stage.settle()
        return writes

    def read_partials(self):
        for index, partition in self.merge.partitions.items():
            log = self.logs[self.job.partials_topic, index]
            for offset in range(partition.position, len(log)):
                self.merge.add(index, offset, log[offset].value, self.now)

    def commit_merge(self):
        self.read_partials()
        if self.merge.load(self.now).heartbeat:
            self.store(self.merge.commit(self.now))
        while self.merge.load(self.now).changed:
            self.store(self.merge.commit(self.now))

    def flush(self):
        """As at the end of `run --until-end`."""
        self.merge.flushing = True
        self.commit_merge()
        self.merge.flushing = False

    def hand_over_merge(self, job=None):
        """As in a rebalance: the owner stores everything first."""
        self.read_partials()
        self.merge.hand_over(self.merge.partitions)
        self.commit_merge()
        self.restart_merge(job)

    def store(self, writes):
        for write in writes:
            self.logs[write.topic, write.partition].append(write)
            if write.topic.startswith((self.job.summary_topic, f"{self.job.name}-live")):
                summary, known = strict_json(write.value), self.latest[write.topic].get(write.key)
                if known is not None:
                    assert not known["final"], f"a final was replaced: {write.topic} {write.key}"
                    assert summary["revision"] > known["revision"], f"a revision went back: {write.topic} {write.key}"
                    assert summary["count"] >= known["count"], f"a count went back: {write.topic} {write.key}"
                self.latest[write.topic][write.key] = summary

    def records(self, topic):
        """All that were ever written to it."""
        return [write for (name, _), log in self.logs.items() if name == topic for write in log]

    def summaries_in(self, topic):
        return list(self.latest[topic].values())

    @property
    def summaries(self):
        return self.summaries_in(self.job.summary_topic)

    def totals(self):
        """Counts by window start, over all groups and parts."""
        totals = Counter()
        for summary in self.summaries:
            totals[summary["window"] and summary["window"]["start"]] += summary["count"]
        return dict(totals)

    def final_starts(self):
        return sorted({each["window"]["start"] for each in self.summaries if each["final"] and not each["late"]})
