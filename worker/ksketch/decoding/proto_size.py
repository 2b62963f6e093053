"""Refuses Protobuf that would decode to too much. Two bytes make a message, with room for every field of its type.

A short record is safe whatever it holds. A longer one is walked first, building nothing.
"""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from ksketch.decoding.value_limit import DEEPEST, MOST_VALUES, most_values, too_deep, too_many_values

_VARINT, _FIXED_64, _SIZED, _GROUP_START, _GROUP_END, _FIXED_32 = range(6)
_PACKED_SIZES = {
    **dict.fromkeys([FieldDescriptor.TYPE_DOUBLE, FieldDescriptor.TYPE_FIXED64, FieldDescriptor.TYPE_SFIXED64], 8),
    **dict.fromkeys([FieldDescriptor.TYPE_FLOAT, FieldDescriptor.TYPE_FIXED32, FieldDescriptor.TYPE_SFIXED32], 4),
}
_UNPACKED = (FieldDescriptor.TYPE_STRING, FieldDescriptor.TYPE_BYTES)
_CONTINUING_BYTES = bytes(range(128, 256))


class SizeCheck:
    def __init__(self, descriptor: Any) -> None:
        self._root = descriptor
        self._types: dict[Any, tuple[int, dict[int, Any], dict[int, int]]] = {}
        """For each message type: its number of fields, and by field number their message types and packed sizes."""
        waiting = [descriptor]
        while waiting:
            if (each := waiting.pop()) not in self._types:
                inner = {field.number: field.message_type for field in each.fields if field.message_type}
                lists = [field for field in each.fields if field.is_repeated and field.type not in _UNPACKED]
                packed = {field.number: _PACKED_SIZES.get(field.type, 0) for field in lists}
                self._types[each] = (len(each.fields), inner, packed)
                waiting += inner.values()
        widest = max(
            (self._types[kind][0] for _, inner, _ in self._types.values() for kind in inner.values()), default=0
        )
        self.safe_size = 2 * MOST_VALUES // (2 + widest)
        """A record of up to this many bytes needs no check."""

    def check(self, data: bytes) -> None:
        """Raises BadRecordError for a record that is too big, and LookupError or ValueError for a damaged one."""
        left, at, end = most_values(len(data)), 0, len(data)
        _, inner, packed = self._types[self._root]
        outer: list[tuple[dict[int, Any], dict[int, int], int]] = []
        while at < end or outer:
            if at >= end:
                inner, packed, end = outer.pop()
                continue
            tag, at = _varint(data, at)
            number, wire_type = tag >> 3, tag & 7
            left -= 1
            if wire_type == _VARINT:
                _, at = _varint(data, at)
            elif wire_type in (_FIXED_64, _FIXED_32):
                at += 8 if wire_type == _FIXED_64 else 4
            elif wire_type == _GROUP_END:
                inner, packed, end = outer.pop()
            elif wire_type == _GROUP_START:
                outer.append((inner, packed, end))
                fields, inner, packed = self._types.get(inner.get(number), (0, {}, {}))
                left -= fields
            elif wire_type == _SIZED:
                size, at = _varint(data, at)
                if at + size > end:
                    raise ValueError("a length beyond the end")
                if number in inner:
                    outer.append((inner, packed, end))
                    (fields, inner, packed), end = self._types[inner[number]], at + size
                    left -= fields
                else:
                    left -= _items(data[at : at + size], packed[number]) if number in packed else 0
                    at += size
            else:
                raise ValueError("no such wire type")
            if left < 0:
                raise too_many_values()
            if len(outer) > DEEPEST:
                raise too_deep()


def _items(packed: bytes, item_size: int) -> int:
    """An `item_size` of 0 is for varints."""
    return len(packed) // item_size if item_size else len(packed.translate(None, _CONTINUING_BYTES))


def _varint(data: bytes, at: int) -> tuple[int, int]:
    if (number := data[at]) < 128:
        return number, at + 1
    number = 0
    for index in range(10):
        number |= (data[at + index] & 127) << 7 * index
        if data[at + index] < 128:
            return number, at + index + 1
    raise ValueError("a number of more than ten bytes")
