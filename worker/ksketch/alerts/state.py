"""What is firing, what is not yet delivered, and how far each alert is judged."""

from collections.abc import Iterable
from contextlib import closing
from typing import Self

from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets
from ksketch.kafka.ownership import key_opening
from ksketch.kafka.range_reader import RangeReader, newest_values
from ksketch.stages.outputs import Write
from ksketch.wire.alerts import Event, Firing, Pending, Standing, Stored, encode, event_key, read_stored, stored_key


class State:
    """Each change also waits in `take_writes`, to be committed."""

    def __init__(self, job: Job, records: Iterable[Stored] = ()) -> None:
        self.standings: dict[str, Standing] = {}
        self.firing: dict[str, Firing] = {}
        """By incident."""
        self.pending: list[Pending] = []
        """Oldest first."""
        self._job = job
        self._events: list[Write] = []
        self._changes: dict[bytes, bytes | None] = {}
        for record in records:
            self._hold(record)
        self.pending.sort(key=lambda each: each.sequence)

    @classmethod
    def read(cls, job: Job, connection: Connection) -> Self:
        topic, opening = job.alert_state_topic, key_opening(job)
        with closing(RangeReader(connection)) as reader, Offsets(connection) as offsets:
            values = newest_values(reader, offsets, (topic, 0))
        return cls(job, (read_stored(value, topic) for key, value in values.items() if key.startswith(opening)))

    @property
    def has_changed(self) -> bool:
        return bool(self._changes)

    def firing_of(self, alert: str) -> list[Event]:
        return [each.event for each in self.firing.values() if each.event.alert == alert]

    def announce(self, event: Event) -> None:
        if event.status == "firing":
            receivers = self._job.alerts[event.alert].notify or ()
            self.put(Firing(event=event, receivers=receivers))
        else:
            receivers = self.firing[event.incident].receivers
            self.remove(self.firing[event.incident])
        self._events.append(Write(self._job.alert_topic, event_key(event), encode(event), 0))
        sequence = self.pending[-1].sequence + 1 if self.pending else 0
        for receiver in receivers:
            if receiver in self._job.receivers:
                self.put(Pending(receiver=receiver, sequence=sequence, event=event))

    def put(self, record: Stored) -> None:
        self._hold(record)
        self._changes[stored_key(self._job.name, record)] = encode(record)

    def remove(self, record: Stored) -> None:
        if isinstance(record, Standing):
            del self.standings[record.alert]
        elif isinstance(record, Firing):
            del self.firing[record.event.incident]
        else:
            self.pending = [each for each in self.pending if each is not record]
        self._changes[stored_key(self._job.name, record)] = None

    def take_writes(self) -> list[Write]:
        writes = self._events + [Write(self._job.alert_state_topic, *change, 0) for change in self._changes.items()]
        self._events, self._changes = [], {}
        return writes

    def _hold(self, record: Stored) -> None:
        if isinstance(record, Standing):
            self.standings[record.alert] = record
        elif isinstance(record, Firing):
            self.firing[record.event.incident] = record
        else:
            self.pending.append(record)
