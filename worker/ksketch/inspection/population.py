"""The groups of a summary, as a few that stand for all."""

import json
import math
from collections import Counter
from dataclasses import dataclass

from ksketch.decoding.record import Record
from ksketch.inspection.traffic import Traffic, outcomes
from ksketch.job import Job
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.cell import read_count
from ksketch.wire.partials import Assembler, Batch

_STAND_INS = 32


@dataclass(frozen=True)
class StandIn:
    label: str
    rate: float
    """Records a second, of each of the groups that it stands for."""
    groups: float

    def active(self, seconds: float) -> float:
        """How many of its groups get a record in so long."""
        return self.groups * -math.expm1(-self.rate * seconds)

    def due(self, wait: float, every: float) -> float:
        """How many of its groups are written in `wait + every` seconds, if each waits so long after its next change."""
        until_change = every / -math.expm1(-self.rate * every)
        return self.groups * (wait + every) / (wait + until_change)

    def records(self, seconds: float) -> int:
        """How many records one of those gets."""
        return round(self.rate * seconds * self.groups / self.active(seconds))


@dataclass(frozen=True)
class Population:
    records: list[Record]
    """Those of the sample that the summary counts."""
    stand_ins: list[StandIn]
    seen_once: float
    """The share of the events whose group is in the sample only once."""

    @property
    def groups(self) -> float:
        return sum(each.groups for each in self.stand_ins)


def population_of(job: Job, name: str, traffic: Traffic, rate: float) -> Population:
    summary = job.summaries[name]
    counting = job.model_copy(update={"summaries": {name: summary.model_copy(update={"window": None, "metrics": {}})}})
    stage = SketchStage(counting, Layout())
    records = [record for record, ledger, _ in outcomes(stage, traffic.records) if ledger.summarised]
    partials = batch_of(next(stage.commit(0, {}, {}))).partials.get(name, [])
    counts = Counter({_label(partial.group): read_count(partial.cell) for partial in partials})
    if not counts:
        return Population([], [], 0)
    rate_per_event = rate * len(records) / len(traffic.records) / counts.total()
    groups = [StandIn(label, count * rate_per_event, 1) for label, count in counts.most_common() if count > 1]
    stand_ins, room = _condensed(groups[: summary.max_groups]), summary.max_groups - len(groups)
    once = [label for label, count in counts.items() if count == 1]
    if once and room > 0:
        # Chao's estimator: those seen once and twice tell how many were not seen. All share the events seen once.
        twice = list(counts.values()).count(2)
        rare = len(once) + len(once) * (len(once) - 1) / (2 * (twice + 1))
        stand_ins.append(StandIn(once[0], len(once) * rate_per_event / rare, min(rare, room)))
    return Population(records, stand_ins, len(once) / counts.total())


def batch_of(write: Write) -> Batch:
    """Under the default layout a batch is one record."""
    batch = Assembler().add(0, write.value)
    assert batch is not None
    return batch


def _label(group: bytes) -> str:
    return ",".join(map(repr, json.loads(group or b"{}").values()))


def _condensed(groups: list[StandIn]) -> list[StandIn]:
    """Takes them busiest first. Busy groups differ most, so fewer of them share a stand-in."""
    if len(groups) <= _STAND_INS:
        return groups
    share, reached = sum(math.sqrt(each.rate) for each in groups) / _STAND_INS, 0.0
    strata: dict[int, list[StandIn]] = {}
    for each in groups:
        strata.setdefault(int(reached / share), []).append(each)
        reached += math.sqrt(each.rate)
    return [
        StandIn(alike[0].label, sum(each.rate for each in alike) / len(alike), len(alike)) for alike in strata.values()
    ]
