"""Stands for confluent_kafka.Consumer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, OFFSET_INVALID, KafkaError, TopicPartition

from harness.model.client import Client, failure, seconds_of
from harness.model.cluster import Cluster
from harness.model.faults import Fault
from harness.model.groups import NO_GENERATION, Member, Membership
from harness.model.log import Log, Partition, Record
from harness.model.scheduler import Signal

Callback = Callable[["Consumer", list[TopicPartition]], None]

_SHORT_FETCH_CHANCE = 0.2
_FETCH_BEFORE_CALLBACK_CHANCE = 0.5


@dataclass(slots=True)
class _Fetch:
    offset: int
    log: Log | None = None
    delivered: int = OFFSET_INVALID
    """The offset after the last record that was handed out."""
    reported_end: int = -1
    stopped: bool = False


class Consumer(Client):
    def __init__(self, cluster: Cluster, settings: dict[str, Any]) -> None:
        super().__init__(cluster, settings)
        self._group = cluster.group(settings["group.id"])
        self._committed_only = settings.get("isolation.level", "read_committed") == "read_committed"
        self._reports_ends = bool(settings.get("enable.partition.eof"))
        self._news = Signal(cluster.scheduler)
        self._member: Member | None = None
        self._callbacks: dict[str, Callback | None] = {}
        self._fetches: dict[Partition, _Fetch] = {}
        self._paused: set[Partition] = set()
        self._assigned_by_callback = self._closed = False

    # The group

    def subscribe(
        self,
        topics: list[str],
        on_assign: Callback | None = None,
        on_revoke: Callback | None = None,
        on_lost: Callback | None = None,
    ) -> None:
        self._call("subscribe")
        self._callbacks = {"assign": on_assign, "revoke": on_revoke, "lost": on_lost or on_revoke}
        if self._member is None:
            self._member = Member(self._process, self._settings, self._news)
            self._process.stall_watchers.append(partial(self._group.on_stall, self._member))
        self._member.topics = list(topics)
        if self._member.callbacks:
            self._member.must_rejoin = True
        else:
            self._group.join(self._member)

    def consumer_group_metadata(self) -> Membership:
        self._call("consumer_group_metadata")
        member = self._member
        return Membership(self._group.name, member.id, member.generation) if member else Membership(self._group.name)

    def memberid(self) -> str | None:
        self._call("memberid")
        return self._member.id if self._member else ""

    def committed(self, partitions: list[TopicPartition], timeout: float | None = None) -> list[TopicPartition]:
        self._request("committed", timeout)
        group, names = self._group, _names(partitions)
        if self._committed_only and not group.settled.wait_for(lambda: group.is_stable(names), seconds_of(timeout)):
            raise failure(KafkaError._TIMED_OUT)
        return [committed_position(group.offsets, name) for name in names]

    def commit(self, *, offsets: list[TopicPartition], asynchronous: bool = True) -> list[TopicPartition]:
        timed_out = self._call("commit", is_request=True) is Fault.TIMEOUT
        if refusal := self._group.refusal(self.consumer_group_metadata(), transactional=False):
            raise failure(refusal)
        if not timed_out or self._dice.random() < 0.5:
            self._group.commit(offsets)
        if timed_out:
            self._time_out(10)
        return offsets

    def close(self) -> None:
        if self._closed:
            return
        self._call("close")
        if (member := self._member) is not None:
            member.topics = []
            if member.owned:
                self._serve("revoke" if member.id else "lost", list(member.owned))
            self._group.leave(member)
            member.id, member.generation = "", NO_GENERATION
        self._drop(list(self._fetches))
        self._closed = True

    def _serve_callbacks(self, member: Member) -> None:
        while member.callbacks:
            try:
                self._serve(*member.callbacks[0])
            finally:
                member.callbacks.popleft()
                if not member.callbacks and not self._process.dead:
                    self._group.on_callbacks_served(member)

    def _serve(self, kind: str, names: list[Partition]) -> None:
        member, callback = self._member, self._callbacks[kind]
        if kind == "lost" and not (names := list(member.owned)):
            return
        if self._cluster.trace is not None:
            self._cluster.trace(f"{self._process.name} {self._label()} on_{kind} {names}")
        self._assigned_by_callback = False
        try:
            if callback is not None:
                callback(self, [TopicPartition(*name) for name in names])
        finally:
            if kind != "assign":
                member.owned = [name for name in member.owned if name not in names]
                self._drop(names)
            else:
                member.owned = member.owned + names
                if not self._assigned_by_callback:
                    self._fetches |= {name: _Fetch(OFFSET_INVALID) for name in names}

    # Positions

    def assign(self, partitions: list[TopicPartition]) -> None:
        self.unassign()
        self.incremental_assign(partitions)

    def unassign(self) -> None:
        self._drop(list(self._fetches))

    def incremental_assign(self, partitions: list[TopicPartition]) -> None:
        self._call("assign")
        if any(name in self._fetches for name in _names(partitions)):
            raise failure(KafkaError._CONFLICT)
        self._assigned_by_callback = True
        # Sorted, so that the order of a caller's set cannot change a run.
        for name, offset in sorted(((each.topic, each.partition), each.offset) for each in partitions):
            self._fetches[name] = _Fetch(offset)

    def incremental_unassign(self, partitions: list[TopicPartition]) -> None:
        self._call("unassign")
        self._drop(_names(partitions))

    def assignment(self) -> list[TopicPartition]:
        self._require_open()
        return [TopicPartition(*name) for name in self._fetches]

    def position(self, partitions: list[TopicPartition]) -> list[TopicPartition]:
        self._require_open()
        unread = _Fetch(OFFSET_INVALID)
        return [TopicPartition(*name, self._fetches.get(name, unread).delivered) for name in _names(partitions)]

    def seek(self, position: TopicPartition) -> None:
        name = (position.topic, position.partition)
        if self._call("seek") is Fault.REFUSAL:
            raise failure(KafkaError._STATE)
        if name not in self._fetches:
            raise failure(KafkaError._UNKNOWN_PARTITION)
        self._fetches[name] = _Fetch(position.offset, self._fetches[name].log)

    def pause(self, partitions: list[TopicPartition]) -> None:
        self._call("pause")
        self._paused.update(_names(partitions))

    def resume(self, partitions: list[TopicPartition]) -> None:
        self._call("resume")
        self._paused.difference_update(_names(partitions))

    def get_watermark_offsets(
        self, partition: TopicPartition, timeout: float | None = None, cached: bool = False
    ) -> tuple[int, int]:
        name = (partition.topic, partition.partition)
        if cached:
            log = self._fetches[name].log if name in self._fetches else None
            return (OFFSET_INVALID, OFFSET_INVALID) if log is None else (log.start, log.end)
        self._request("get_watermark_offsets", timeout)
        return self._offset_at(name, OFFSET_BEGINNING), self._offset_at(name, OFFSET_END)

    def offsets_for_times(self, partitions: list[TopicPartition], timeout: float | None = None) -> list[TopicPartition]:
        self._request("offsets_for_times", timeout)
        asked = [((each.topic, each.partition), each.offset) for each in partitions]
        return [TopicPartition(*name, self._offset_at(name, moment)) for name, moment in asked]

    def _offset_at(self, name: Partition, moment: int) -> int:
        if (log := self._cluster.logs.get(name)) is None:
            raise failure(KafkaError._UNKNOWN_PARTITION)
        return log.offset_at(moment, self._committed_only)

    def _drop(self, names: list[Partition]) -> None:
        for name in names:
            if (fetch := self._fetches.pop(name, None)) and fetch.log:
                fetch.log.readers.pop(self._news, None)

    # Reading

    def poll(self, timeout: float | None = None) -> Record | None:
        return next(iter(self.consume(1, timeout)), None)

    def consume(self, num_messages: int = 1, timeout: float | None = None) -> list[Record]:
        seconds = 0.0 if timeout == 0 else max(seconds_of(timeout), self._cluster.shortest_idle_poll)
        if self._call("consume", is_request=True) is Fault.TIMEOUT:
            # A fetch that times out is repeated in the background, so the caller sees only silence.
            self._scheduler.wait(seconds)
            return []
        deadline = self._scheduler.now + seconds
        while True:
            member, found = self._member, []
            if member is not None:
                member.polled_at = self._scheduler.now
            if member is not None and member.callbacks:
                if self._dice.random() < _FETCH_BEFORE_CALLBACK_CHANCE:
                    found = self._fetch(num_messages)
                self._serve_callbacks(member)
                # A real poll would go on to its timeout, which is short.
                deadline = min(deadline, self._scheduler.now + seconds_of(timeout))
            found += self._fetch(num_messages - len(found))
            if found or self._scheduler.now >= deadline - 1e-6:
                return found
            self._news.wait(deadline - self._scheduler.now)

    def _fetch(self, most: int) -> list[Record]:
        fetches, found = list(self._fetches.items()), []
        first = int(self._dice.random() * len(fetches))
        if most > 1 and self._dice.random() < _SHORT_FETCH_CHANCE:
            most = min(most, self._dice.randint(1, 8))
        for name, fetch in fetches[first:] + fetches[:first]:
            if len(found) < most and not fetch.stopped and name not in self._paused:
                self._fetch_from(name, fetch, most, found)
        return found

    def _fetch_from(self, name: Partition, fetch: _Fetch, most: int, found: list[Record]) -> None:
        if (log := self._cluster.logs.get(name)) is None:
            if fetch.log is not None:
                fetch.log = None
                found.append(Record(name, error=KafkaError(KafkaError._UNKNOWN_PARTITION)))
            return
        if log is not fetch.log:
            fetch.log, log.readers[self._news] = log, self._committed_only
        if not log.start <= fetch.offset <= log.end and not self._find_start(name, fetch, found):
            return
        end = log.stable if self._committed_only else log.end
        if fetch.offset < end:
            records, fetch.offset = log.read(fetch.offset, most - len(found), self._committed_only)
            fetch.delivered = fetch.offset
            found += records
        if self._reports_ends and fetch.offset == end != fetch.reported_end and len(found) < most:
            fetch.reported_end = end
            found.append(Record(name, at=end, error=KafkaError(KafkaError._PARTITION_EOF)))

    def _find_start(self, name: Partition, fetch: _Fetch, found: list[Record]) -> bool:
        """For a position that is not an offset of the log."""
        log, reset = fetch.log, self._settings.get("auto.offset.reset", "latest")
        if fetch.offset in (OFFSET_BEGINNING, OFFSET_END):
            fetch.offset = log.offset_at(fetch.offset, self._committed_only)
        elif fetch.offset < 0:
            if self._committed_only and not self._group.is_stable([name]):
                return False
            fetch.offset = committed_position(self._group.offsets, name).offset
        if log.start <= fetch.offset <= log.end:
            return True
        if reset == "error":
            fetch.stopped = True
            found.append(Record(name, error=KafkaError(KafkaError._AUTO_OFFSET_RESET)))
            return False
        fetch.offset = log.offset_at(OFFSET_BEGINNING if reset == "earliest" else OFFSET_END, self._committed_only)
        return True

    def _call(self, name: str, is_request: bool = False) -> Fault | None:
        self._require_open()
        return super()._call(name, is_request)

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("Consumer closed")

    def _label(self) -> str:
        return f"member of {self._group.name}" if self._member else "reader"


def committed_position(offsets: dict[Partition, Any], name: Partition) -> TopicPartition:
    if (commit := offsets.get(name)) is None:
        return TopicPartition(*name, OFFSET_INVALID)
    return (
        TopicPartition(*name, commit.offset, commit.metadata)
        if commit.metadata
        else TopicPartition(*name, commit.offset)
    )


def _names(partitions: list[TopicPartition]) -> list[Partition]:
    return [(each.topic, each.partition) for each in partitions]
