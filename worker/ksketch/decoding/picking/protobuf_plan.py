"""Plans how to pick a job's fields from a Protobuf message.

A message is a RECORD. Its `number` is how many fields it has, and they are in `inner` or `far` by their numbers. Its
`defaults` are the wanted ones that are zero when they are absent. A field's `number` is its wire type, and a record may
reach its `guard` only once: the library merges a field that comes twice, and keeps only the last of a oneof.

| Field   | Is                      | `inner`                 | Also                               |
| MESSAGE | A nested message        | Its RECORD              | A slot gets its bytes, to convert  |
| MAP     | One with text for keys  | How to skip a value     | The wanted keys                    |
| ARRAY   | Numbers, packed or not  |                         |                                    |
"""

from collections.abc import Mapping
from typing import Any

from google.protobuf import message_factory
from google.protobuf.descriptor import FieldDescriptor as Field

from ksketch.decoding.picking.conversions import Conversion, Names, Time
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.picker import Step
from ksketch.decoding.proto_values import PlainValues, enum_names, is_wrapper
from ksketch.decoding.wanted import UNWANTED, Wanted, skips_nodes

VARINT, FIXED_64, SIZED, FIXED_32 = 0, 1, 2, 5

_NEAR = 256
SCALARS = {
    Field.TYPE_BOOL: (Kind.BOOLEAN, VARINT),
    Field.TYPE_ENUM: (Kind.INT32, VARINT),
    Field.TYPE_INT32: (Kind.INT32, VARINT),
    Field.TYPE_INT64: (Kind.INT64, VARINT),
    Field.TYPE_UINT32: (Kind.UINT32, VARINT),
    Field.TYPE_UINT64: (Kind.UINT64, VARINT),
    Field.TYPE_SINT32: (Kind.SINT32, VARINT),
    Field.TYPE_SINT64: (Kind.SINT64, VARINT),
    Field.TYPE_FLOAT: (Kind.FLOAT, FIXED_32),
    Field.TYPE_FIXED32: (Kind.UINT32, FIXED_32),
    Field.TYPE_SFIXED32: (Kind.INT32, FIXED_32),
    Field.TYPE_DOUBLE: (Kind.DOUBLE, FIXED_64),
    Field.TYPE_FIXED64: (Kind.UINT64, FIXED_64),
    Field.TYPE_SFIXED64: (Kind.INT64, FIXED_64),
    Field.TYPE_STRING: (Kind.STRING, SIZED),
    Field.TYPE_BYTES: (Kind.BYTES, SIZED),
}


def with_fields(record: Step, fields: Mapping[int, Step]) -> Step:
    near = [number for number in fields if number < _NEAR]
    record.inner = [fields.get(number) for number in range(max(near, default=0) + 1)]
    record.far = {number: step for number, step in fields.items() if number >= _NEAR}
    return record


def nested(record: Step, slot: int = -1, conversion: Conversion | None = None) -> Step:
    step = Step(Kind.MESSAGE, slot, SIZED, conversion)
    step.inner = [record]
    return step


def once(step: Step) -> Step:
    step.guard = step
    return step


class ProtobufPlanner:
    def __init__(self, values: PlainValues) -> None:
        self._values = values
        self._skipping: dict[Any, Step] = {}

    def event(self, descriptor: Any, wanted: Wanted) -> Step:
        if self._values.special_converter(descriptor):
            raise UnplannableError
        return self._record(descriptor, wanted.keys)

    def _record(self, descriptor: Any, keys: Mapping[str, Wanted]) -> Step:
        if not keys and descriptor in self._skipping:
            return self._skipping[descriptor]
        record = Step(Kind.RECORD if self._is_usual(descriptor) else Kind.GIVE_UP, number=len(descriptor.fields))
        if not keys:
            # A message that contains itself finds this step, before it has its fields.
            self._skipping[descriptor] = record
        fields = {each.number: self._field(each, keys.get(each.name, UNWANTED)) for each in descriptor.fields}
        wanted = [each for each in descriptor.fields if each.name in keys and not each.is_repeated]
        for each in wanted:
            rivals = each.containing_oneof.fields if each.containing_oneof else [each]
            for rival in rivals:
                fields[rival.number].guard = fields[each.number]
        record.defaults = [
            fields[each.number] for each in wanted if not each.has_presence and keys[each.name].slot >= 0
        ]
        return with_fields(record, fields)

    def _is_usual(self, descriptor: Any) -> bool:
        """The library also parses extensions, and may fail on a schema's own type under a well-known name."""
        try:
            self._values.converter(descriptor)(message_factory.GetMessageClass(descriptor)())
        except Exception:
            return False
        return not descriptor.extension_ranges

    def _field(self, field: Any, wanted: Wanted) -> Step:
        if not field.is_repeated:
            return self._value(field, wanted)
        is_map = field.message_type and field.message_type.GetOptions().map_entry
        if wanted.slot >= 0 or (wanted.indices and not is_map):
            raise UnplannableError
        if is_map and field.message_type.fields_by_number[1].type == Field.TYPE_STRING:
            return self._map(field.message_type.fields_by_number[2], wanted)
        if is_map and wanted.keys:
            raise UnplannableError
        if field.type in SCALARS and (wire := SCALARS[field.type][1]) != SIZED:
            return Step(Kind.ARRAY, number=wire)
        return self._value(field, UNWANTED)

    def _map(self, value: Any, wanted: Wanted) -> Step:
        step = Step(Kind.MAP, number=SIZED)
        step.inner = [self._value(value, UNWANTED)]
        for key, target in wanted.keys.items():
            # Within messages, `a.b` could also be found under `a`.
            is_ambiguous = skips_nodes(key) and value.message_type
            step.add_key(key, Step(Kind.GIVE_UP) if is_ambiguous else once(self._value(value, target)))
        return step

    def _value(self, field: Any, wanted: Wanted) -> Step:
        if field.type == Field.TYPE_GROUP:
            return Step(Kind.GIVE_UP)
        if field.type == Field.TYPE_MESSAGE:
            return self._message(field.message_type, wanted)
        kind, wire = SCALARS[field.type]
        if not field.enum_type or wanted.slot < 0:
            return Step(kind, wanted.slot, wire)
        return Step(kind, wanted.slot, wire, enum_conversion(field.enum_type))

    def _message(self, descriptor: Any, wanted: Wanted) -> Step:
        if wanted.leads_on and (wanted.slot >= 0 or self._values.special_converter(descriptor)):
            return Step(Kind.GIVE_UP)
        if wanted.slot < 0:
            return nested(self._record(descriptor, wanted.keys))
        if is_wrapper(descriptor) and has_own_shape(descriptor):
            return nested(self._record(descriptor, {"value": wanted}))
        return nested(self._record(descriptor, {}), wanted.slot, message_conversion(descriptor, self._values))


def enum_conversion(enum: Any) -> Conversion:
    """To a closed enum, a number with no name is an unknown field."""
    return Names(None if enum.is_closed else int, enum_names(enum))


def message_conversion(descriptor: Any, values: PlainValues) -> Conversion:
    """From a message's bytes."""
    parse, as_value = message_factory.GetMessageClass(descriptor).FromString, values.converter(descriptor)

    def convert(data: bytes) -> Any:
        return as_value(parse(data))

    is_time = descriptor.full_name == "google.protobuf.Timestamp" and has_own_shape(descriptor)
    return Time(convert, 1, (3, 9), b"Z") if is_time else Conversion(convert)


def has_own_shape(descriptor: Any) -> bool:
    """Of a wrapper or a Timestamp. A schema may declare something else under the same name."""
    fields = [(each.number, each.name, each.type) for each in descriptor.fields]
    if any(each.has_presence or each.is_repeated or each.enum_type for each in descriptor.fields):
        return False
    if is_wrapper(descriptor):
        return [name for _, name, _ in fields] == ["value"]
    return fields == [(1, "seconds", Field.TYPE_INT64), (2, "nanos", Field.TYPE_INT32)]
