"""Plans how to write a whole Protobuf message as JSON."""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from ksketch.decoding.picking.kinds import Kind
from ksketch.decoding.picking.protobuf_plan import SCALARS, SIZED, enum_conversion, has_own_shape, message_conversion
from ksketch.decoding.proto_values import PlainValues, is_wrapper
from ksketch.decoding.transcoding.protobuf import Field, Message
from ksketch.decoding.transcoding.writer import label


class WholeMessages:
    def __init__(self, values: PlainValues) -> None:
        self._values = values
        self._messages: dict[Any, Message] = {}

    def message(self, descriptor: Any) -> Message:
        if descriptor not in self._messages:
            # A message that contains itself finds this one, before it has its fields.
            message = self._messages[descriptor] = Message()
            message.fill([self._field(each) for each in descriptor.fields], is_wrapper(descriptor))
        return self._messages[descriptor]

    def _field(self, declared: Any) -> Field:
        if declared.is_repeated and declared.message_type and declared.message_type.GetOptions().map_entry:
            key, value = (declared.message_type.fields_by_number[number] for number in (1, 2))
            field = Field(Kind.MAP, SIZED, self._value(value) if key.type == FieldDescriptor.TYPE_STRING else None)
        else:
            field = self._value(declared)
        field.number, field.is_repeated = declared.number, declared.is_repeated
        field.has_presence = declared.has_presence
        field.place = declared.containing_oneof.fields[0].index if declared.containing_oneof else declared.index
        field.label = b"" if is_wrapper(declared.containing_type) else label(declared.name)
        return field

    def _value(self, declared: Any) -> Field:
        if declared.type == FieldDescriptor.TYPE_GROUP:
            return Field(Kind.GIVE_UP, SIZED)
        if declared.type != FieldDescriptor.TYPE_MESSAGE:
            kind, wire = SCALARS[declared.type]
            return Field(kind, wire, conversion=enum_conversion(declared.enum_type) if declared.enum_type else None)
        inner = declared.message_type
        if self._values.special_converter(inner) and not (is_wrapper(inner) and has_own_shape(inner)):
            return Field(Kind.MESSAGE, SIZED, conversion=message_conversion(inner, self._values))
        return Field(Kind.MESSAGE, SIZED, self.message(inner))
