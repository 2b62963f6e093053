"""Reads records as the job does, in plain Python: for `check`, `exact`, `audit` and the warnings about fields."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from ksketch.core.paths import is_record_path, lookup
from ksketch.core.where import Condition
from ksketch.decoding.decoder import Decoder, Event
from ksketch.decoding.expressions.operations import INVALID, apply, settled
from ksketch.decoding.expressions.plan import Plan, Step
from ksketch.decoding.record import Record
from ksketch.decoding.row import nests_deeper
from ksketch.decoding.timestamps import Dater
from ksketch.errors import BadRecordError
from ksketch.job import Job


class EventReader:
    def __init__(self, job: Job, with_parents: bool = False) -> None:
        """`with_parents` lets events tell their `$parent` even if the job does not ask for it."""
        self.plan, self.dater, self.named_paths = Plan(job), Dater(job), job.named_paths()
        self._limits = job.limits
        self._decoder = Decoder(job.input, job.limits, self.plan.inputs, with_parents)
        self._of_event, self._of_record = cache(lookup), cache(self._decoder.record_field)

    def events(self, payload: bytes, record: Record) -> Iterator["EventValues"]:
        """Raises BadRecordError."""
        if len(payload) > self._limits.record_size:
            raise BadRecordError("larger than limits.record_size")
        for event in self._decoder.events(payload, record):
            if nests_deeper(event, self._limits.depth):
                raise BadRecordError("nested too deeply: see limits.depth")
            yield EventValues(self, event, record)

    def read(self, path: str, event: Event, record: Record) -> Any:
        if not is_record_path(path):
            return settled(self._of_event(path)(event))
        value = self._of_record(path)(record)
        return None if nests_deeper(value, self._limits.depth) else settled(value)


class EventValues(Mapping[str, Any]):
    """By path, derived or not. A missing value is None, and an unusable one is NaN."""

    def __init__(self, reader: EventReader, event: Event, record: Record) -> None:
        self.event = event
        self._reader, self._record = reader, record
        self._known: dict[int, Any] = {}

    def __getitem__(self, path: str) -> Any:
        return self._at(self._reader.plan.path(path))

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.named_paths)

    def __len__(self) -> int:
        return len(self._reader.named_paths)

    def input(self, path: str) -> Any:
        """A field of the record itself, whatever derived field has its name."""
        return self._at(self._reader.plan.input(path))

    def holds(self, condition: Condition) -> bool:
        return _is_true(self._at(self._reader.plan.condition(condition)))

    def moment(self) -> int:
        """Raises BadRecordError."""
        dater = self._reader.dater
        return dater.date([_or_none(self[path]) for path in dater.paths], self._record)

    def _at(self, slot: int) -> Any:
        if slot not in self._known:
            self._known[slot] = self._compute(self._reader.plan.steps[slot])
        return self._known[slot]

    def _compute(self, step: Step) -> Any:
        if step.op == "field":
            return self._reader.read(step.detail, self.event, self._record)
        if step.op == "constant":
            return settled(step.detail[1])
        operands = list(map(self._at, step.inputs))
        if step.operation is None:
            return _choose(step.op, operands)
        if step.op == "together":
            operands = list(map(_or_none, operands))
        elif unknown := [each for each in operands if _or_none(each) is None]:
            return None if None in unknown else INVALID
        return settled(apply(step.operation, operands))


def _or_none(value: Any) -> Any:
    return None if value is INVALID else value


def _is_true(value: Any) -> bool:
    return bool(_or_none(value))


def _choose(op: str, operands: list[Any]) -> Any:
    first = operands[0]
    if op == "exists":
        return _or_none(first) is not None
    if op == "fails":
        return not _is_true(first)
    if op == "if":
        return first if _or_none(first) is None else operands[1 if first else 2]
    known = [each for each in operands if _or_none(each) is not None]
    for each in known:
        if op == "coalesce" or bool(each) == (op == "or"):
            return each
    if len(known) == len(operands):
        return operands[-1]
    return INVALID if any(each is INVALID for each in operands) else None
