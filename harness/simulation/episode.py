"""One seed's run: traffic and faults for a while, then calm, and then the checks."""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from random import Random
from unittest.mock import patch

from harness.model.cluster import START, Cluster
from harness.model.faults import Fault
from harness.simulation import oracle
from harness.simulation.fleet import Build, Fleet
from harness.simulation.oracle import Violation
from harness.simulation.plan import DAY, INPUT, draw_plan
from harness.simulation.traffic import Kind, Traffic
from ksketch.kafka.topic_settings import wanted_topics

TICKS = 80
_TICK_SECONDS = 1.5
_DENSITIES = [0.02, 0.035, 0.05]
_DEPLOY_CHANCE, _CLEANING_CHANCE = 0.04, 0.15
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
    def __init__(self, seed: int, build: Build | None = None, trace: Callable[[str], None] | None = None) -> None:
        self.seed, self.dice = seed, Random(f"episode {seed}")
        self.plan = draw_plan(self.dice)
        self.job, self.build = self.plan.job(), build or Build()
        # Live events cross a midnight.
        self._began_at = START // (DAY / 1000) * (DAY / 1000) - 60
        self.cluster = cluster = Cluster(seed, self._began_at)
        cluster.shortest_idle_poll = _IDLE_POLL_SECONDS
        if trace is not None:
            trace(str(self.plan))
            cluster.trace = lambda line: trace(f"{cluster.scheduler.now - self._began_at:9.3f} {line}")
        self.traffic = Traffic(cluster, self.plan, self.dice)
        self.fleet = Fleet(cluster, self.build, self.plan.roles)
        self.seen: Counter[str] = Counter()

    def run(self) -> Outcome:
        """Raises Violation, with the command that repeats it."""
        with ExitStack() as cleanup:
            cleanup.enter_context(_logging_to(self.cluster))
            cleanup.callback(self.cluster.scheduler.close)
            if self.plan.merge_work:
                cleanup.enter_context(patch("ksketch.stages.merge.stage.MOST_MERGE_WORK", self.plan.merge_work))
            try:
                self._create_topics()
                self.traffic.open()
                self.cluster.faults.density = self.dice.choice(_DENSITIES)
                self._play()
                self._check()
            except Violation as violation:
                violation.add_note(f"Repeat it with: python -m harness.simulation --seed {self.seed} --trace")
                raise
        return Outcome(self.cluster.faults.struck, self.seen)

    def tick(self) -> None:
        dice = self.dice
        self.fleet.supervise(self.job)
        self.traffic.burst()
        if dice.random() < _DEPLOY_CHANCE:
            dice.choice(list(self.fleet.workers.values())).stop()
        if dice.random() < _CLEANING_CHANCE:
            self._clean()
        self.cluster.clock.sleep(2 * _TICK_SECONDS * dice.random())

    def _play(self) -> None:
        for _ in range(TICKS // 2):
            self.tick()
        self._halfway = self.traffic.time
        for _ in range(TICKS // 2):
            self.tick()
        self.traffic.end_transaction()
        self.fleet.stop(kill=self.dice.random() < 0.5)
        self.cluster.faults.density = 0
        self.fleet.run_to_end(self.job, _CALM_SECONDS, _PATIENCE_SECONDS)
        # The last markers.
        self.cluster.clock.sleep(1)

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
        if not self.plan.merge_work and job.state_topic in cluster.topics:
            self._expire_partials()

    def _expire_partials(self) -> None:
        """As retention would if no outage outlasted it: it counts from the merge stage's last commit."""
        cluster, job = self.cluster, self.job
        for name, merged in cluster.group(job.merge_group).offsets.items():
            log, state = cluster.logs[name], cluster.logs[job.state_topic, name[1]]
            commits = [each for each in state.records if each.at < state.stable and not each.aborted]
            if commits:
                expired_before = commits[-1].timestamp()[1] - job.output.keep.partials
                kept = (each.at for each in log.records if each.timestamp()[1] >= expired_before)
                log.delete_before(min(next(kept, log.end), merged.offset))

    def _check(self) -> None:
        cluster, job, sent = self.cluster, self.job, self.traffic.sent
        self.seen += oracle.check_history(job, cluster.journal)
        oracle.check_ledger(cluster, job, sent)
        oracle.check_dead_letters(cluster, job, sent)
        events = [each for each in sent if each.kind is Kind.EVENT]
        for name, shape in self.plan.shapes.items():
            for topic, windows in oracle.levels(job, shape).items():
                parts = [part for part in oracle.newest_parts(cluster, topic) if part.summary == name]
                oracle.check_totals(f"{name} in {topic}", parts, windows, events)
                oracle.check_closed(f"{name} in {topic}", parts, self._halfway)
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
