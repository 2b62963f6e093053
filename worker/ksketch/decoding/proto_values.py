"""Turns a Protobuf message into plain values.

Unlike Protobuf's JSON mapping, this keeps zeros, names as in the schema, and 64-bit integers as numbers.
"""

from collections.abc import Callable, Container
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from google.protobuf import json_format

from ksketch.core.values import as_number
from ksketch.decoding.logical_types import decimal

Convert = Callable[[Any], Any]


def _date_time(message: Any) -> datetime:
    zone: tzinfo | None = None
    if message.HasField("utc_offset"):
        zone = timezone(timedelta(seconds=message.utc_offset.seconds))
    elif message.HasField("time_zone"):
        zone = ZoneInfo(message.time_zone.id)
    return datetime.combine(_date(message), _time(message), zone)


def _date(message: Any) -> date:
    return date(message.year, message.month, message.day)


def _time(message: Any) -> time:
    return time(message.hours, message.minutes, message.seconds, message.nanos // 1000)


def _unscaled_decimal(message: Any) -> Any:
    return decimal(message.value, message.scale)


_LOGICAL_TYPES: dict[str, Convert] = {
    "confluent.type.Decimal": _unscaled_decimal,
    "google.type.Decimal": lambda message: as_number(message.value),
    "google.type.Date": _date,
    "google.type.TimeOfDay": _time,
    "google.type.DateTime": _date_time,
}


class PlainValues:
    def __init__(self, files_of_objects: Container[str] = ()) -> None:
        """Decimals, dates and times that these files declare stay objects."""
        self._files_of_objects = files_of_objects
        self._converters: dict[Any, Convert] = {}

    def converter(self, descriptor: Any) -> Convert:
        if (convert := self._converters.get(descriptor)) is None:
            convert = self._converters[descriptor] = self._new_converter(descriptor)
        return convert

    def _convert(self, message: Any) -> Any:
        """Finds a nested message's converter only when one comes, since a type can contain itself."""
        return self.converter(message.DESCRIPTOR)(message)

    def _new_converter(self, descriptor: Any) -> Convert:
        return self.special_converter(descriptor) or self._as_object(descriptor)

    def special_converter(self, descriptor: Any) -> Convert | None:
        """None for a message that is just an object of its fields.

        An odd value, in a field that the job may never read, must not cost the record.
        """
        name = descriptor.full_name
        if name == "google.protobuf.Duration":
            return lambda message: message.seconds + message.nanos / 1e9
        if is_wrapper(descriptor):
            return lambda message: message.value
        if name.startswith("google.protobuf.") and name != "google.protobuf.Any":
            return _or_else(json_format.MessageToDict, lambda _: None)
        if name in _LOGICAL_TYPES and descriptor.file.name not in self._files_of_objects:
            return _or_else(_LOGICAL_TYPES[name], self._as_object(descriptor))
        if descriptor.name == "VariableScaleDecimal":
            return _or_else(_unscaled_decimal, self._as_object(descriptor))
        return None

    def _as_object(self, descriptor: Any) -> Convert:
        fields = [(field.name, field.has_presence, self._field_converter(field)) for field in descriptor.fields]

        def as_object(message: Any) -> dict[str, Any]:
            event = {}
            for name, optional, convert in fields:
                if not optional or message.HasField(name):
                    event[name] = convert(getattr(message, name)) if convert else getattr(message, name)
            return event

        return as_object

    def _field_converter(self, field: Any) -> Convert | None:
        """None for a scalar, which is plain already."""
        if not field.is_repeated:
            return self._item_converter(field)
        if field.message_type and field.message_type.GetOptions().map_entry:
            value = self._item_converter(field.message_type.fields_by_number[2]) or (lambda scalar: scalar)
            # The library's own order differs from one process to the next.
            return lambda entries: {str(key): value(entries[key]) for key in sorted(entries)}
        item = self._item_converter(field)
        return (lambda items: list(map(item, items))) if item else list

    def _item_converter(self, field: Any) -> Convert | None:
        if field.enum_type:
            names = enum_names(field.enum_type)
            return lambda number: names.get(number, number)
        return self._convert if field.message_type else None


def is_wrapper(descriptor: Any) -> bool:
    return bool(descriptor.file.name == "google/protobuf/wrappers.proto")


def enum_names(enum: Any) -> dict[int, str]:
    return {each.number: enum.values_by_number[each.number].name for each in enum.values}


def _or_else(convert: Convert, fallback: Convert) -> Convert:
    def either(message: Any) -> Any:
        try:
            return convert(message)
        # Besides values out of range, a schema may declare its own type under a known name.
        except Exception:
            return fallback(message)

    return either
