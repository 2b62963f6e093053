"""All that a job reads of an event, as steps. A step's place in the list is also its slot in the row."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.tree import Node, node
from ksketch.core.where import Condition
from ksketch.decoding.expressions.operations import INVALID, OPERATIONS, OPERATIONS_BY_DETAIL, Operation, one_of
from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time, zone_named
from ksketch.job import Job, Summary
from ksketch.job.input import CSV_HEADER
from ksketch.metrics.base import Source

_SENT_FROM_CSV = f"$headers.{CSV_HEADER}"
_FEW_CHOICES = 32
"""Up to here, trying each choice in turn is quicker than making an object to look up in a set."""


class Step(NamedTuple):
    op: str
    inputs: tuple[int, ...]
    detail: Any
    operation: Operation | None
    """None for a field, a constant, and what can do without an operand: and, or, if, coalesce, exists and fails."""
    choices: tuple[int, ...] = ()
    """The constants of a `one_of`."""


class Plan:
    """The first steps are the fields in `inputs`. What several expressions have in common is one step."""

    def __init__(self, job: Job) -> None:
        self.inputs = job.paths()
        self.steps: list[Step] = []
        self._input, self._derived = job.input, job.input.derived
        self._slots: dict[tuple[Any, ...], int] = {}
        self._paths: dict[str, int] = {}
        self._conditions: dict[int, tuple[Condition, int]] = {}
        if any(map(self._differs_for_csv, _conditions_of(job))):
            self.inputs = list(dict.fromkeys([*self.inputs, _SENT_FROM_CSV]))
        for path in self.inputs:
            self.input(path)
        for path in job.named_paths():
            self.path(path)
        for summary in job.summaries.values():
            self.condition(summary.where)
            list(self.counted_by(summary))

    def input(self, path: str) -> int:
        """The slot of a field of the record itself."""
        return self._add("field", (), path)

    def path(self, path: str) -> int:
        """The slot of a field, derived or not."""
        if path not in self._paths:
            found = self._derived.find(path)
            if found is None:
                self._paths[path] = self.input(path)
            elif found[1]:
                self._paths[path] = self._member(self.path(found[0]), found[1])
            else:
                self._paths[path] = self._tree(parse(self._derived.sources[path]), path)
        return self._paths[path]

    def source(self, source: Source) -> int:
        """The slot of a path, or of several as one item. -1 for none."""
        if isinstance(source, tuple):
            return self._add("together", tuple(map(self.path, source)), None)
        return -1 if source is None else self.path(source)

    def condition(self, condition: Condition | None) -> int:
        """-1 for none."""
        if condition is None:
            return -1
        if id(condition) not in self._conditions:
            tree = condition.tree(self._input.from_text)
            if self._differs_for_csv(condition):
                is_csv = node("exists", node("field", detail=_SENT_FROM_CSV))
                tree = node("if", is_csv, condition.tree(from_text=True), tree)
            self._conditions[id(condition)] = condition, self._tree(tree, None)
        return self._conditions[id(condition)][1]

    def counted_by(self, summary: Summary) -> Iterator[int]:
        """The slots that a summary needs of an event that has passed its filter."""
        yield from map(self.path, summary.group_by)
        for metric in summary.metrics.values():
            if metric.condition() is not None:
                yield self.condition(metric.condition())
            else:
                yield from map(self.path, metric.paths())
            if metric.source() is not None:
                yield self.source(metric.source())

    def is_computed(self, slot: int) -> bool:
        return self.steps[slot].op not in ("field", "constant")

    def _differs_for_csv(self, condition: Condition) -> bool:
        """Few conditions do, and only their jobs pay for reading a header."""
        return self._input.takes_csv and condition.tree(self._input.from_text) != condition.tree(from_text=True)

    def _tree(self, tree: Node, within: str | None) -> int:
        """`within` is the derived field that the tree defines."""
        if tree.op == "field":
            if (found := self._derived.find(tree.detail, within)) is None:
                return self.input(tree.detail)
            return self._member(self.path(found[0]), found[1])
        if tree.op == "one_of":
            return self._one_of(self._tree(tree.inputs[0], within), tree.inputs[1:], tree.detail)
        inputs = tuple([self._tree(each, within) for each in tree.inputs])
        if tree.op == "member":
            return self._member(inputs[0], tree.detail)
        return self._add(tree.op, inputs, self._time_reading(tree.detail) if tree.op == "time" else tree.detail)

    def _member(self, slot: int, suffix: str) -> int:
        if (whole := self.steps[slot]).op == "json":
            return self._add("json", whole.inputs, whole.detail + suffix)
        return self._add("member", (slot,), suffix) if suffix else slot

    def _one_of(self, operand: int, choices: tuple[Node, ...], numbers: int) -> int:
        test = one_of([each.value for each in choices], numbers)
        if len(choices) > _FEW_CHOICES:
            self.steps.append(Step("one_of_many", (operand,), None, test))
        else:
            constants = tuple([self._tree(each, None) for each in choices])
            self.steps.append(Step("one_of", (operand,), numbers, test, constants))
        return len(self.steps) - 1

    def _time_reading(self, format: str | None) -> tuple[tuple[str, ...], str | None]:
        """The formats to try and the zone: those of the job's timestamp, unless the expression names a format."""
        timestamps = self._input.timestamps
        zone = next((each.zone for each in timestamps if each.zone), None)
        # The format of a derived timestamp is that of its result.
        formats = [each.format for each in timestamps if self._derived.find(each.field) is None]
        return (format,) if format else tuple(dict.fromkeys([*formats, "auto"])), zone

    def _add(self, op: str, inputs: tuple[int, ...], detail: Any) -> int:
        if (op, inputs, detail) not in self._slots:
            self._slots[op, inputs, detail] = len(self.steps)
            self.steps.append(Step(op, inputs, detail, _operation(op, detail)))
        return self._slots[op, inputs, detail]


def _conditions_of(job: Job) -> Iterator[Condition]:
    for summary in job.summaries.values():
        yield from filter(None, [summary.where, *(metric.condition() for metric in summary.metrics.values())])


def _operation(op: str, detail: Any) -> Operation | None:
    if op == "time":
        return _time_reader(*detail)
    return OPERATIONS_BY_DETAIL[op](detail) if op in OPERATIONS_BY_DETAIL else OPERATIONS.get(op)


def _time_reader(formats: tuple[str, ...], zone_name: str | None) -> Operation:
    zone = zone_named(zone_name)

    def read(value: Any) -> float:
        for format in formats:
            if (moment := parse_time(value, format, zone)) is not None and EARLIEST <= moment < LATEST:
                return moment
        return INVALID

    return read
