"""Plans how to pick a job's fields from OTLP spans, so that they are as `otlp/events.py` makes them.

On the wire, a list of attributes is a map from text to AnyValue. Log records are left to the library.
"""

from collections.abc import Callable
from typing import Any

from ksketch.core.paths import is_record_path
from ksketch.decoding.otlp.events import KINDS, STATUSES
from ksketch.decoding.picking.conversions import Conversion, Names
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.otlp import SpanPicker
from ksketch.decoding.picking.picker import Step
from ksketch.decoding.picking.protobuf_plan import FIXED_64, SIZED, VARINT, nested, once, with_fields
from ksketch.decoding.row import Row
from ksketch.decoding.wanted import UNWANTED, Wanted, shares_text_of_the_record
from ksketch.job.model import Limits

ALWAYS_OWN = ("time", "end_time", "name", "duration_ms", "kind", "status", "trace_id", "span_id", "parent_span_id")
SOMETIMES_OWN = ("status_message", "events")
OF_THE_SCOPE = ("scope.name", "scope.version")
_SCALARS = {
    1: (Kind.STRING, SIZED),
    2: (Kind.BOOLEAN, VARINT),
    3: (Kind.INT64, VARINT),
    4: (Kind.DOUBLE, FIXED_64),
    7: (Kind.BYTES, SIZED),
}
_FIELDS_OF_A_VALUE = 7


def span_picker(row: Row, wanted: Wanted, limits: Limits) -> SpanPicker:
    if "events" in wanted.keys or shares_text_of_the_record(row.slots):
        raise UnplannableError
    own_row = Row([str(slot) for slot in range(row.size + 2)], row.size + 2, str, row.max_depth)
    return SpanPicker(row, own_row, _Plan(row, wanted, limits))


class _Plan:
    def __init__(self, row: Row, wanted: Wanted, limits: Limits) -> None:
        self._keys, self._any_value = wanted.keys, _any_value()
        self.job_slots = [slot for path, slot in row.slots.items() if not is_record_path(path)]
        self.most_spans = limits.events
        self.start_slot = self._slot("time") if self._slot("time") >= 0 else row.size
        self.end_slot = self._slot("end_time") if self._slot("end_time") >= 0 else row.size + 1
        self.duration = Step(Kind.DOUBLE, self._slot("duration_ms"))
        scope = {number: self._text(name) for number, name in enumerate(OF_THE_SCOPE, 1)}
        self.headers = [_message({1: self._attributes()}), _message(scope | {3: self._attributes()})]
        self.span = self._span()

    def _slot(self, key: str) -> int:
        return self._keys.get(key, UNWANTED).slot

    def _span(self) -> Step:
        name = once(Step(Kind.STRING, self._slot("name"), SIZED))
        kind = once(Step(Kind.INT32, self._slot("kind"), VARINT, Names(int, KINDS)))
        status = once(Step(Kind.INT32, self._slot("status"), VARINT, Names(int, STATUSES)))
        event = {1: Step(Kind.UINT64, number=FIXED_64), 2: Step(Kind.BYTES, number=SIZED), 3: _map(self._any_value)}
        fields = {
            1: self._bytes("trace_id", lambda data: data.hex() or None),
            2: self._bytes("span_id", lambda data: data.hex() or None),
            4: self._bytes("parent_span_id", lambda data: data.hex() or None),
            5: name,
            6: kind,
            7: once(Step(Kind.UINT64, self.start_slot, FIXED_64)),
            8: once(Step(Kind.UINT64, self.end_slot, FIXED_64)),
            9: self._attributes(),
            11: _message(event),
            15: _message({2: self._text("status_message"), 3: status}),
        }
        return _message(
            fields, [each for each, key in ((name, "name"), (kind, "kind"), (status, "status")) if self._slot(key) >= 0]
        )

    def _bytes(self, key: str, convert: Callable[[bytes], Any]) -> Step:
        return once(Step(Kind.BYTES, self._slot(key), SIZED, Conversion(convert)))

    def _text(self, key: str) -> Step:
        """One that is missing if it is empty."""
        return self._bytes(key, lambda data: data.decode("utf-8", "backslashreplace") or None)

    def _attributes(self) -> Step:
        step = _map(self._any_value)
        # An attribute with the name of a span's own field is renamed.
        targets = {key: target for key, target in self._keys.items() if key not in ALWAYS_OWN}
        unsure = [key for key in OF_THE_SCOPE if key in targets]
        for own in (*ALWAYS_OWN, *SOMETIMES_OWN):
            renamed = f"attributes.{own}"
            if own in ALWAYS_OWN and renamed in targets:
                targets[own] = targets[renamed]
                unsure.append(renamed)
            elif own in targets or renamed in targets:
                unsure += [own, renamed]
        for key in {**targets, **dict.fromkeys(unsure)}:
            step.add_key(key, Step(Kind.GIVE_UP) if key in unsure else once(_scalar(targets[key].slot)))
        return step


def _message(fields: dict[int, Step], defaults: list[Step] | None = None) -> Step:
    record = with_fields(Step(Kind.RECORD, number=len(fields)), fields)
    record.defaults = defaults or []
    return nested(record)


def _map(skip: Step) -> Step:
    step = Step(Kind.MAP, number=SIZED)
    step.inner = [skip]
    return step


def _any_value() -> Step:
    """How to skip an AnyValue. The library takes text that is not UTF-8."""
    fields = {
        number: Step(Kind.BYTES if wire == SIZED else kind, number=wire) for number, (kind, wire) in _SCALARS.items()
    }
    step = nested(record := Step(Kind.RECORD, number=_FIELDS_OF_A_VALUE))
    with_fields(record, fields | {5: _message({1: step}), 6: _message({1: _map(step)})})
    return step


def _scalar(slot: int) -> Step:
    """An AnyValue with nothing in it is null. An array or an object is left to the library."""
    null = Step(Kind.NOTHING, slot)
    fields = {number: Step(kind, slot, wire) for number, (kind, wire) in _SCALARS.items()}
    for field in fields.values():
        field.guard = null
    return _message(fields | {5: Step(Kind.GIVE_UP), 6: Step(Kind.GIVE_UP)}, [null] if slot >= 0 else [])
