"""What operators do to a running job, each with its way back."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from confluent_kafka import TopicPartition

from harness.model.producer import Producer
from harness.simulation.operator import Operator
from harness.simulation.oracle import Span
from harness.simulation.plan import DAY, INPUT, all_shapes
from harness.simulation.traffic import LARGEST_USUAL_RECORD
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.recovery.drop import Drop
from ksketch.recovery.new_state import make_state_anew
from ksketch.recovery.rebuild import Rebuild
from ksketch.recovery.repair import repair
from ksketch.recovery.replay import replay
from ksketch.recovery.reset import Reset

if TYPE_CHECKING:
    from harness.simulation.episode import Episode

_OUT_OF_REACH = ["no longer holds", "the input may have had the rest"]
_NOT_BESIDE_WORKERS = ["still open", "have not taken up"]


class Mistakes:
    """Each public method is one. It leaves the job fit to run, and `episode.truth` up to date."""

    def __init__(self, episode: "Episode") -> None:
        self._episode, self._operator = episode, Operator(episode)
        self._cluster, self._dice, self._plan = episode.cluster, episode.dice, episode.plan
        self._truth, self._traffic = episode.truth, episode.traffic

    def lose_offsets(self) -> None:
        self._episode.stop_workers()
        for name in self._some(self._job.name, self._job.merge_group):
            self._cluster.group(name).forget()

    def rewind_offsets(self) -> None:
        self._episode.stop_workers()
        for group in map(self._cluster.group, self._some(self._job.name, self._job.merge_group)):
            chosen = self._some(*group.offsets) if group.offsets else []
            group.commit([TopicPartition(*name, self._dice.randint(0, group.offsets[name].offset)) for name in chosen])

    def add_summary_partitions(self) -> None:
        for topic in self._some(self._job.summary_topic, *map(self._job.fold_topic, self._job.output.keep.folds)):
            self._add_partitions(topic)

    def add_input_partitions(self) -> None:
        self._add_partitions(INPUT)

    def recreate_input(self) -> None:
        cluster, dice = self._cluster, self._dice
        if dice.random() < 0.5:
            self._episode.stop_workers()
        self._traffic.end_transaction()
        old, longest = list(self._truth.sent), max(log.end for log in cluster.topics[INPUT].logs)
        cluster.delete_topic(INPUT)
        cluster.create_topic(INPUT, dice.choice([1, 2, 3]))
        if dice.random() < 0.5:
            # Then no old offset is out of range.
            self._traffic.pad(longest)
        self._traffic.open()
        self._operator.try_workers()
        self._truth.lose_input(old, self._episode.read_so_far())
        self._operator.run("repair", repair)

    def expire_input(self) -> None:
        """Only what the job has read. A rebuild must then keep away from the oldest windows."""
        self._traffic.end_transaction()
        for name, commit in self._cluster.group(self._job.name).offsets.items():
            self._cluster.logs[name].delete_before(self._dice.randint(0, commit.offset))
        self._truth.expire_input({index: log.start for index, log in enumerate(self._cluster.topics[INPUT].logs)})
        self.rebuild()

    def expire_partials(self) -> None:
        self._episode.stop_workers()
        for log in self._some(*self._cluster.topics[self._job.partials_topic].logs):
            log.expire(self._cluster.clock.now() - self._dice.choice([0, 0, 10_000]))
        self._repair_state()

    def damage_internal_topic(self) -> None:
        self._episode.stop_workers()
        for topic in self._some(self._job.partials_topic, self._job.state_topic):
            self._add_partitions(topic) if self._dice.random() < 0.3 else self._cluster.delete_topic(topic)
        self._repair_state()

    def write_foreign_records(self) -> None:
        producer = Producer(self._cluster, {})
        for topic in self._some(self._job.partials_topic, self._job.state_topic, self._job.dead_letter_topic):
            for value in self._some(b"hello", b'{"a record": "that is longer than the head of a batch"}', None):
                producer.produce(topic, value, b"key", self._dice.randrange(len(self._cluster.topics[topic].logs)))
        producer.flush()

    def date_records_next_year(self) -> None:
        self._traffic.end_transaction()
        self._traffic.send_ahead(8, 365 * DAY)
        self._episode.ticks(self._dice.randrange(3))
        self._episode.ticks(10, with_traffic=False)

    def dead_letter_good_records(self) -> None:
        episode, limits = self._episode, self._plan.limits
        episode.deploy(limits=limits | {"record_size": LARGEST_USUAL_RECORD})
        episode.ticks(10)
        episode.deploy(limits=limits)
        episode.calm_down()
        if self._dice.random() < 0.3:
            self.rebuild()
        self._operator.run("replay", replay, beside_workers=self._dice.random() < 0.7)

    def add_summary(self) -> None:
        used = self._plan.shapes.keys() | self._truth.retired.keys()
        name, shape = self._dice.choice([each for each in all_shapes(self._plan.unit).items() if each[0] not in used])
        self._episode.deploy(shapes=self._plan.shapes | {name: shape})
        self._episode.calm_down()
        self._truth.doubt(name)
        self._rebuild(name)

    def drop_summary(self) -> None:
        episode, shapes = self._episode, self._plan.shapes
        name = self._dice.choice(list(shapes))
        episode.stop_workers()
        if len(shapes) > 1 and not self._truth.input_has_gaps and self._dice.random() < 0.5:
            self._truth.retire(name, shapes[name], self._episode.read_so_far())
            episode.deploy(shapes={each: shape for each, shape in shapes.items() if each != name})
        self._operator.run("drop", lambda job, connection: Drop(job, name, connection).carry_out())
        self._truth.marked_incomplete.add(name)
        if name in self._plan.shapes and not shapes[name].size:
            self._truth.doubt(name)
            self._rebuild(name)

    def rebuild(self) -> None:
        self._episode.ticks(self._dice.randrange(15))
        self._rebuild(self._dice.choice(list(self._plan.shapes)))

    def reset_but_keep_summaries(self) -> None:
        self._episode.stop_workers()
        self._episode.deploy(output=self._plan.output | {"partitions": self._dice.choice([1, 2, 3])})
        self._operator.run("reset", make_state_anew)
        self._doubt_what_cannot_be_counted_again()

    def reset(self) -> None:
        self._episode.stop_workers()
        self._episode.check_history()
        self._operator.run("reset", lambda job, connection: Reset(job, connection).carry_out(), undisturbed=True)
        self._cluster.journal.clear()
        self._cluster.offsets_journal.clear()
        self._truth.start_afresh()

    @property
    def _job(self) -> Job:
        return self._episode.job

    def _rebuild(self, name: str) -> None:
        dice, unit, start, end = self._dice, self._plan.unit, None, None
        beside_workers = bool(self._plan.shapes[name].size) and dice.random() < 0.5
        if self._plan.shapes[name].size and dice.random() < 0.5:
            start = self._traffic.time - dice.randrange(30 * unit)
            end = dice.choice([None, start + dice.randint(1, 12 * unit)])
        refusals = [*_OUT_OF_REACH] if self._truth.input_has_gaps else []
        if beside_workers:
            refusals += _NOT_BESIDE_WORKERS
        command = partial(_rebuild, name, start, end)
        if span := self._operator.run("rebuild", command, beside_workers, refusals):
            self._truth.trust(name, span)

    def _repair_state(self) -> None:
        if self._dice.random() < 0.5:
            self._operator.try_workers()
        self._operator.run("repair", repair)
        self._doubt_what_cannot_be_counted_again()

    def _doubt_what_cannot_be_counted_again(self) -> None:
        for name in self._plan.shapes if self._truth.input_has_gaps else ():
            self._truth.doubt(name)

    def _add_partitions(self, topic: str) -> None:
        self._cluster.add_partitions(topic, len(self._cluster.topics[topic].logs) + self._dice.randint(1, 2))

    def _some(self, *choices):
        return self._dice.sample(choices, self._dice.randint(1, len(choices)))


def _rebuild(name: str, start: int | None, end: int | None, job: Job, connection: Connection) -> Span:
    with Rebuild(job, name, connection, start, end) as planned:
        planned.carry_out()
        return planned.span


MISTAKES: dict[str, Callable[[Mistakes], None]] = {
    name: method for name, method in vars(Mistakes).items() if not name.startswith("_")
}
