"""Predicts what one worker writes to each of a job's topics.

Sizes are measured, by probe.py. How often each kind of record is written is worked out here, from the merge stage's own
constants. A test holds the result against a long run of both stages.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from ksketch.inspection.population import Population, population_of
from ksketch.inspection.probe import BATCH_OVERHEAD, Kind, Probe, Size, fixed_sizes
from ksketch.inspection.traffic import Traffic, outcomes
from ksketch.job import Job
from ksketch.job.window import Window
from ksketch.stages.merge import folds, live
from ksketch.stages.merge.snapshots import LARGEST_REPLAY, LONGEST_REPLAY
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage

DAY_SECONDS = 86_400

# These bound the work of one measurement, over all summaries.
_MOST_RECORDS, _MOST_BYTES, _FEWEST_RECORDS = 100_000, 30_000_000, 500
# Sketches grow ever more slowly, so a window has its mean size a little before half time.
_TYPICAL_AGE = 0.45
_PANE_AGES = (0.1, 0.45, 0.8)
_DEAD_LETTER_SAMPLE = 1000


@dataclass
class Forecast:
    """In bytes a second, by topic."""

    written: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    finals: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The part that compaction never removes."""
    fixed: float = 0
    """What the commits alone would write to all topics, with next to no input."""

    @property
    def total(self) -> float:
        return sum(self.written.values())


def populations(job: Job, traffic: Traffic, rate: float) -> dict[str, Population]:
    return {name: population_of(job, name, traffic, rate) for name in job.summaries}


def forecast(
    job: Job, traffic: Traffic, rate: float, groups: dict[str, Population], inputs: dict[str, int]
) -> Forecast:
    """`inputs` has the input topics' partition counts."""
    result, every = Forecast(), job.output.every / 1000
    most = max(_FEWEST_RECORDS, int(min(_MOST_RECORDS, _MOST_BYTES / max(1, traffic.record_size)) / len(groups)))
    summaries = [_SummaryForecast(job, name, each, most, result) for name, each in groups.items() if each.records]

    # With windows, commits go on through a silence, to report it.
    has_windows = any(summary.window for summary in job.summaries.values())
    commits = job.output.partitions / every * (1 if has_windows else -math.expm1(-rate * every))
    for topic, size in zip(
        (job.partials_topic, job.state_topic), fixed_sizes(job, traffic.records, inputs), strict=True
    ):
        result.written[topic] += commits * (size + BATCH_OVERHEAD)
    result.fixed = result.total

    replayed = sum(each.add_partials() for each in summaries)
    snapshot_every = min(LONGEST_REPLAY / 1000, LARGEST_REPLAY / max(replayed, 1))
    for each in summaries:
        for fold in ("", *folds.wanted_folds(job, each.summary)):
            each.add_windows(fold, snapshot_every)
    if job.live_topic and summaries:
        count, raw = (sum(each.live_drafts[index] for each in summaries) for index in (0, 1))
        allowance = rate * every * traffic.record_size * live.INPUT_SHARE * live.COMPRESSION
        result.written[job.live_topic] *= min(1, max(live.FLOOR / count, allowance / max(raw, 1)))
    result.written[job.dead_letter_topic] = result.finals[job.dead_letter_topic] = rate * _dead_bytes(job, traffic)
    return result


def _dead_bytes(job: Job, traffic: Traffic) -> float:
    """For each record of the input, before compression."""
    some = traffic.records[:: len(traffic.records) // _DEAD_LETTER_SAMPLE + 1]
    found = outcomes(SketchStage(job, Layout()), some)
    return sum(len(record.value() or b"") for record, ledger, _ in found if ledger.dead_lettered) / len(some)


class _SummaryForecast:
    """Adds one summary's records to a forecast. Times are in seconds."""

    def __init__(self, job: Job, name: str, population: Population, most_records: int, result: Forecast) -> None:
        self.summary = job.summaries[name]
        self.live_drafts = (0.0, 0.0)
        """How many a commit would publish with no budget, and their bytes before compression."""
        self._job, self._stand_ins, self._result = job, population.stand_ins, result
        self._probe = Probe(job, name, population, most_records)
        self._every = job.output.every / 1000
        self._merge_partitions = 1 if self.summary.on_one_partition else job.output.partitions

    def add_partials(self) -> float:
        """Returns how fast one merge partition takes them in, in bytes a second before compression."""
        pane = self.summary.window.pane_size / 1000 if self.summary.window else DAY_SECONDS
        seconds, raw = min(self._every, pane), 0.0
        # A partial leaves out what earlier ones of its pane have made needless.
        first_share, changed = seconds / pane, self._active(seconds)
        ages = [(0.0, first_share), *((pane * age, (1 - first_share) / len(_PANE_AGES)) for age in _PANE_AGES)]
        for age, share in ages:
            sizes = self._probe.partials(age, seconds)
            stored = _stored(sizes, changed, self._merge_partitions, overhead=0)
            self._result.written[self._job.partials_topic] += share * stored / seconds
            raw += share * _raw(sizes, changed) / seconds
        return raw / self._merge_partitions

    def add_windows(self, fold: str, snapshot_every: float) -> None:
        job, summary, written = self._job, self.summary, self._result.written
        window = summary.fold_window(fold) if fold else summary.window
        topic, pace = job.fold_topic(fold) if fold else job.summary_topic, folds.pace_of(job, summary, fold)
        # An all-time summary is taken as it is after a day.
        size, hop = (window.size / 1000, window.hop / 1000) if window else (DAY_SECONDS / _TYPICAL_AGE,) * 2
        next_to_close = size - hop * (1 - _TYPICAL_AGE)
        if window:
            finals = self._once("final", size) / hop
            written[topic] += finals
            self._result.finals[topic] += finals
        if pace.drafts == 0:
            written[topic] += size / hop * self._paced("draft", size * _TYPICAL_AGE, 0)
        elif pace.drafts and hop > pace.drafts / 1000:
            written[topic] += self._paced("draft", next_to_close, pace.drafts / 1000)
        if pace.live and job.live_topic:
            sizes, changed = self._probe.published("live", next_to_close), self._active(self._every)
            written[job.live_topic] += _stored(sizes, changed, 1) / self._every
            self.live_drafts = sum(changed), _raw(sizes, changed)
        if pace.renewal and job.all_time_topic:
            for lasting in (topic, job.all_time_topic):
                written[lasting] += self._paced("draft", next_to_close, snapshot_every)
        if size + summary.grace / 1000 > snapshot_every:
            written[job.state_topic] += self._snapshots(window, size, hop, snapshot_every)

    def _snapshots(self, window: Window | None, size: float, hop: float, wait: float) -> float:
        if window and window.overlap > 1 and self._job.output.panes:
            size = hop = window.pane_size / 1000
        if (rounds := size / (wait + self._every)) <= 1:
            return self._once("snapshot", size) / hop
        # A window closes before its last round is due.
        return size / hop * self._paced("snapshot", size * _TYPICAL_AGE, wait) * math.floor(rounds) / rounds

    def _once(self, kind: Kind, size: float) -> float:
        """The bytes of a record for each group of a whole window."""
        return _stored(self._probe.published(kind, size), self._active(size), self._job.output.partitions)

    def _paced(self, kind: Kind, age: float, wait: float) -> float:
        """Bytes a second for a window of this age, whose groups are each written so long after they change."""
        due = [each.due(wait, self._every) for each in self._stand_ins]
        return _stored(self._probe.published(kind, age), due, self._job.output.partitions) / (wait + self._every)

    def _active(self, within: float) -> list[float]:
        return [each.active(within) for each in self._stand_ins]


def _stored(sizes: list[Size], counts: list[float], partitions: int, overhead: int = BATCH_OVERHEAD) -> float:
    """The bytes of so many records of each size, written together."""
    each_batch = sum(counts) / partitions
    batches = partitions * -math.expm1(-each_batch)
    return batches * overhead + sum(count * size.among(each_batch) for size, count in zip(sizes, counts, strict=True))


def _raw(sizes: list[Size], counts: list[float]) -> float:
    return sum(count * size.raw for size, count in zip(sizes, counts, strict=True))
