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
        self.latest = {}
        self.sketch = self.new_sketch_stage(job, range(partitions))
        self.restart_merge(job)

    def new_sketch_stage(self, job, partitions):
        stage = SketchStage(job, self.layout)
        for index in partitions:
            stage.assign("in", index, self.ends["in", index], self.now)
        return stage

    def restart_merge(self, job=None):
        self.merge = MergeStage(job or self.job, self.layout)
        for index in range(self.layout.partitions):
            log = StateLog(self.layout.state_size)
            for write in self.logs[self.job.state_topic, index]:
                log.read(write.key, write.value)
            self.merge.assign(index, log)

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

    def commit_merge(self):
        for index in self.merge.partitions:
            for offset, write in enumerate(self.logs[self.job.partials_topic, index]):
                self.merge.add(index, offset, write.value)
        while self.merge.load().changed:
            self.store(self.merge.commit())

    def store(self, writes):
        for write in writes:
            self.logs[write.topic, write.partition].append(write)
            if write.topic == self.job.summary_topic:
                assert not self.latest.get(write.key, {}).get("final"), "a final summary was replaced"
                self.latest[write.key] = strict_json(write.value)

    @property
    def summaries(self):
        return list(self.latest.values())

    def totals(self):
        """Counts by window start, over all groups and parts."""
        totals = Counter()
        for summary in self.summaries:
            totals[summary["window"] and summary["window"]["start"]] += summary["count"]
        return dict(totals)

    def final_starts(self):
        return sorted({each["window"]["start"] for each in self.summaries if each["final"] and not each["late"]})
