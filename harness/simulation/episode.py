"""One seed's run: traffic and faults for a while, then calm, and then the checks."""

import hashlib
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any
from unittest.mock import patch

from harness.model.cluster import START, Cluster
from harness.model.faults import Fault
from harness.model.log import Log
from harness.model.scheduler import Crashed
from harness.simulation import oracle
from harness.simulation.fleet import Build, Fleet
from harness.simulation.mistakes import MISTAKES, Mistakes
from harness.simulation.oracle import Violation
from harness.simulation.plan import DAY, INPUT, TIMEOUT_SECONDS, draw_plan
from harness.simulation.small_rounds import small_rounds
from harness.simulation.traffic import Kind, Traffic
from harness.simulation.truth import Truth
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.topic_settings import wanted_topics
from ksketch.wire.partials import ReplayProgress

TICKS = 80
_TICK_SECONDS = 1.5
_DENSITIES = [0.03, 0.06, 0.09]
_OFTEN_FLAKY = ["describe_topics", "describe_configs", "describe_groups", "committed", "commit_transaction"]
_STOP_CHANCE, _CLEANING_CHANCE = 0.04, 0.15
_SMALL_RECORD_SIZE = 1100
_IDLE_POLL_SECONDS = 1.0
_CALM_SECONDS, _PATIENCE_SECONDS = 14, 300


@dataclass
class Outcome:
    faults: Counter[tuple[Fault, str]]
    """By kind and call."""
    seen: Counter[str]
    """How much of what the checks are about took place."""


class Episode:
    def __init__(
        self,
        seed: int,
        build: Build | None = None,
        trace: Callable[[str], None] | None = None,
        mistakes: list[str] | None = None,
    ) -> None:
        """Unless `mistakes` are given, every fourth seed draws some."""
        self.dice = dice = Random(f"episode {seed}")
        self._command = f"python -m harness.simulation --seed {seed} --trace"
        if mistakes is not None:
            self._command = " ".join([self._command, "--mistakes", *mistakes])
        drawn = dice.sample(list(MISTAKES), dice.randint(1, 3)) if seed % 4 == 3 else []
        self.mistakes = drawn if mistakes is None else mistakes
        self.plan = draw_plan(dice)
        self.job, self.build = self.plan.job(), build or Build()
        # Live events cross a midnight.
        began_at = START // (DAY / 1000) * (DAY / 1000) - 20
        self.cluster = cluster = Cluster(seed, began_at)
        cluster.shortest_idle_poll = _IDLE_POLL_SECONDS
        if trace is not None:
            trace(f"{self.plan}, with the mistakes {self.mistakes}")
            cluster.trace = lambda line: trace(f"{cluster.scheduler.now - began_at:9.3f} {line}")
        self.traffic = Traffic(cluster, self.plan, dice)
        self.truth = Truth(self.traffic.sent)
        self.fleet = Fleet(cluster, self.build, self.plan.roles)
        self.seen: Counter[str] = Counter()

    def run(self) -> Outcome:
        """Raises Violation, with the command that repeats it."""
        with ExitStack() as cleanup:
            cleanup.enter_context(_logging_to(self.cluster))
            cleanup.enter_context(patch("sys.unraisablehook", partial(_unless_crashed, sys.unraisablehook)))
            cleanup.callback(self.cluster.scheduler.close)
            if self.plan.merge_work:
                cleanup.enter_context(patch("ksketch.stages.merge.stage.MOST_MERGE_WORK", self.plan.merge_work))
            if self.plan.sketch_cells:
                cleanup.enter_context(small_rounds(self.plan.sketch_cells, self.seen))
            try:
                self._create_topics()
                self.traffic.open()
                self.cluster.faults.density = self.dice.choice(_DENSITIES)
                self.cluster.faults.flaky_calls = {self.dice.choice(_OFTEN_FLAKY)}
                self._check(closed_through=self._play())
            except Violation as violation:
                violation.add_note(f"Repeat it with: {self._command}")
                raise
        return Outcome(self.cluster.faults.struck, +self.seen)

    def tick(self, with_traffic: bool = True) -> None:
        dice = self.dice
        self.fleet.supervise(self.job)
        if with_traffic:
            self.traffic.burst()
        if dice.random() < _STOP_CHANCE:
            dice.choice(list(self.fleet.workers.values())).stop()
        if dice.random() < _CLEANING_CHANCE:
            self._clean()
        self.cluster.clock.sleep(2 * _TICK_SECONDS * dice.random())

    def ticks(self, count: int, with_traffic: bool = True) -> None:
        for _ in range(count):
            self.tick(with_traffic)

    def stop_workers(self) -> None:
        """And waits until their groups have let them go."""
        if self.fleet.workers:
            self.fleet.stop(kill=self.dice.random() < 0.5)
            self.cluster.clock.sleep(TIMEOUT_SECONDS + 0.1)

    def deploy(self, **edits: Any) -> None:
        """Edits the job file, and replaces the workers that run, one by one."""
        vars(self.plan).update(edits)
        self.job = self.plan.job()
        for place in list(self.fleet.workers):
            self.fleet.stop_one(place)
            self.ticks(2)

    def calm_down(self) -> None:
        """Holds back the faults until all that the sketch stage has sent is merged, and it has sent more since."""
        cluster, since = self.cluster, self.cluster.clock.now()
        density, cluster.faults.density = cluster.faults.density, 0
        while not self._has_merged_a_commit_from(since):
            if cluster.clock.now() - since > _PATIENCE_SECONDS * 1000:
                raise Violation("with no faults, the job makes no progress")
            self.tick()
        cluster.faults.density = density

    def read_so_far(self) -> dict[int, int]:
        """By input partition, the furthest offset that was ever committed."""
        reached: dict[int, int] = {}
        for group, (_, index), offset in self.cluster.offsets_journal:
            if group == self.job.name:
                reached[index] = max(offset, reached.get(index, 0))
        return reached

    def check_history(self) -> None:
        self.seen += oracle.check_history(self.job, self.cluster.journal)

    def _play(self) -> int:
        """Returns an event time that is long past at the end."""
        mistakes = Mistakes(self)
        for name in self.mistakes:
            # One mistake at a time: some pairs, such as lost offsets and lost state, have no way back.
            self.calm_down()
            self.ticks(self.dice.randint(2, TICKS // 4))
            if self.cluster.trace is not None:
                self.cluster.trace(f"THE MISTAKE: {name}")
            MISTAKES[name](mistakes)
            self.seen["mistakes"] += 1
        self.ticks(0 if self.mistakes else TICKS // 2)
        long_past = self.traffic.time - 2 * self.plan.unit
        self.ticks(TICKS // 4 if self.mistakes else TICKS // 2)
        self.traffic.end_transaction()
        self.stop_workers()
        self.cluster.faults.density = 0
        self.fleet.run_to_end(self.job, _CALM_SECONDS, _PATIENCE_SECONDS)
        # The last markers.
        self.cluster.clock.sleep(1)
        return long_past

    def _has_merged_a_commit_from(self, moment: int) -> bool:
        cluster, job = self.cluster, self.job
        sketching, merging = cluster.group(job.name).offsets, cluster.group(job.merge_group).offsets
        if job.partials_topic not in cluster.topics:
            return False
        if not all(name in sketching and sketching[name].metadata for name in cluster.partitions_of([INPUT])):
            return False
        for name in cluster.partitions_of([job.partials_topic]):
            merged = merging[name].offset if name in merging else 0
            if not any(each.at < merged and each.timestamp()[1] > moment for each in cluster.logs[name].records):
                return False
        return True

    def _create_topics(self) -> None:
        self.cluster.create_topic(INPUT, self.plan.input_partitions)
        for name in (self.job.partials_topic, self.job.state_topic) if self.plan.small_records else ():
            wanted = wanted_topics(self.job)[name]
            config = wanted.config | {"max.message.bytes": str(_SMALL_RECORD_SIZE)}
            self.cluster.create_topic(name, wanted.partitions, config)

    def _clean(self) -> None:
        cluster, job = self.cluster, self.job
        for name in cluster.topics:
            if name not in (INPUT, job.partials_topic):
                cluster.clean(name, partly=True)
        if not self.plan.merge_work:
            self._expire_partials()

    def _expire_partials(self) -> None:
        """As retention would if no outage outlasted it: it counts from the merge stage's last commit."""
        cluster, job = self.cluster, self.job
        for name, merged in cluster.group(job.merge_group).offsets.items():
            log, state = cluster.logs[name], cluster.logs.get((job.state_topic, name[1]), Log())
            commits = [each for each in state.records if each.at < state.stable and not each.aborted]
            if commits:
                expired_before = commits[-1].timestamp()[1] - job.output.keep.partials
                kept = (each.at for each in log.records if each.timestamp()[1] >= expired_before)
                log.delete_before(min(next(kept, log.end), merged.offset))

    def _check(self, closed_through: int) -> None:
        cluster, job, sent = self.cluster, self.job, self.truth.sent
        self.check_history()
        replayed = read_sent(Build().connect(job, cluster), job).replay or ReplayProgress()
        oracle.check_ledger(cluster, job, self.truth, replayed)
        oracle.check_dead_letters(cluster, job, sent, replayed)
        oracle.check_summaries(cluster, job, self.plan.shapes, self.truth, closed_through)
        self.seen["replayed dead letters"] += replayed.summarised + replayed.filtered
        self.seen["records"] += len(sent)
        self.seen["dead letters"] += sum(each.kind is Kind.JUNK for each in sent)
        self.seen["client calls"] += cluster.calls
        self.seen["commits"] += len({each.transaction for each in cluster.journal if each.topic() != INPUT} - {None})

    def digest(self) -> str:
        """Of all that was committed, and when. A batch has a random id, so it counts by its length alone."""
        digest = hashlib.sha256(f"{self.cluster.calls} {self.cluster.scheduler.now}".encode())
        for each in self.cluster.journal:
            value = len(each) if each.topic() == self.job.partials_topic else each.value()
            digest.update(repr((each.topic(), each.partition(), each.at, each.timestamp(), each.key(), value)).encode())
        return digest.hexdigest()[:16]


def _unless_crashed(report: Callable[[Any], None], unraisable: Any) -> None:
    """A dead process's generators still try to close their clients."""
    if unraisable.exc_type is not Crashed:
        report(unraisable)


@contextmanager
def _logging_to(cluster: Cluster) -> Iterator[None]:
    """The workers' logs go into the trace, or nowhere."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            cluster.trace(f"{cluster.scheduler.current.process.name} {record.levelname} {record.getMessage()}")

    logger = logging.getLogger("ksketch")
    level = logger.level
    logger.setLevel(logging.INFO if cluster.trace else logging.CRITICAL)
    try:
        with patch.object(logger, "handlers", [Handler()]), patch.object(logger, "propagate", False):
            yield
    finally:
        logger.setLevel(level)
