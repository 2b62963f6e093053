"""Refuses Avro that would decode to too much, before fastavro builds it or overflows the C stack.

For most schemas a record's length alone shows that it is safe. The other records are walked first, building nothing.
"""

import math
from typing import Any, NamedTuple

from ksketch.decoding.value_limit import DEEPEST, MOST_VALUES, most_values, too_deep, too_many_values

_FIXED_SIZES = {"null": 0, "boolean": 1, "float": 4, "double": 8}


class _Shape(NamedTuple):
    free: int
    """How many of its values take no byte of their own: nulls, records, and empty fixeds."""
    takes_bytes: bool
    depth: float


class SizeCheck:
    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        """Takes them as fastavro parsed them."""
        self._schema, self._named = schema, named
        self._shapes: dict[str, _Shape] = {}
        self._most_in_a_branch: int = 0
        self._most_in_an_item: float = 0
        shape = self._shape(schema)
        # A byte is a value, may choose a union's branch, and may be the first of an array's item.
        per_byte = 1 + self._most_in_a_branch + self._most_in_an_item
        bounded = shape.depth <= DEEPEST and per_byte < math.inf
        self.safe_size = int((MOST_VALUES - shape.free) // per_byte) if bounded else -1
        """Data of up to this many bytes needs no check."""

    def check(self, data: bytes, start: int = 0) -> None:
        """Raises BadRecordError for a value that is too big, and LookupError or ValueError for a damaged one."""
        try:
            _Walk(data, start, self._named).skip(self._schema, DEEPEST + 1)
        except RecursionError:
            raise too_deep() from None

    def _shape(self, schema: Any) -> _Shape:
        if isinstance(schema, list):
            branches = [self._shape(branch) for branch in schema]
            self._most_in_a_branch = max([self._most_in_a_branch, *(branch.free for branch in branches)])
            return _Shape(0, True, max((branch.depth for branch in branches), default=0))
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind in ("record", "error"):
            return self._shape_of_record(schema)
        if kind in ("array", "map"):
            item = self._shape(schema["items" if kind == "array" else "values"])
            endless = kind == "array" and not item.takes_bytes
            self._most_in_an_item = max(self._most_in_an_item, math.inf if endless else item.free)
            return _Shape(0, True, item.depth + 1)
        if kind == "null" or (kind == "fixed" and not schema["size"]):
            return _Shape(1, False, 0)
        return self._shape(self._named[kind]) if isinstance(schema, str) and kind in self._named else _Shape(0, True, 0)

    def _shape_of_record(self, schema: Any) -> _Shape:
        if (name := schema["name"]) not in self._shapes:
            # This is what a record finds if it contains itself.
            self._shapes[name] = _Shape(1, False, math.inf)
            fields = [self._shape(field["type"]) for field in schema["fields"]]
            self._shapes[name] = _Shape(
                free=min(1 + sum(field.free for field in fields), MOST_VALUES + 1),
                takes_bytes=any(field.takes_bytes for field in fields),
                depth=1 + max((field.depth for field in fields), default=0),
            )
        return self._shapes[name]


class _Walk:
    def __init__(self, data: bytes, start: int, named: dict[str, Any]) -> None:
        self._data, self._at, self._named = data, start, named
        self._values_left = most_values(len(data))

    def skip(self, schema: Any, depth: int) -> None:
        while True:
            if isinstance(schema, list):
                schema = schema[self._count()]
            elif isinstance(schema, str) and schema in self._named:
                schema = self._named[schema]
            else:
                break
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind in _FIXED_SIZES:
            self._at += _FIXED_SIZES[kind]
        elif kind in ("int", "long", "enum"):
            self._long()
        elif kind in ("string", "bytes"):
            self._skip_bytes()
        elif kind == "fixed":
            self._at += schema["size"]
        elif not depth:
            raise too_deep()
        elif kind in ("array", "map"):
            self._skip_items(schema["items" if kind == "array" else "values"], kind == "map", depth - 1)
        else:
            self._charge(len(schema["fields"]))
            for field in schema["fields"]:
                self.skip(field["type"], depth - 1)

    def _skip_items(self, schema: Any, keyed: bool, depth: int) -> None:
        while count := self._long():
            # A negative count is followed by the block's size.
            if count < 0:
                self._long()
            self._charge(abs(count))
            for _ in range(abs(count)):
                if keyed:
                    self._skip_bytes()
                self.skip(schema, depth)

    def _charge(self, values: int) -> None:
        self._values_left -= values
        if self._values_left < 0:
            raise too_many_values()

    def _skip_bytes(self) -> None:
        size = self._count()
        self._at += size

    def _count(self) -> int:
        if (number := self._long()) < 0:
            raise ValueError("a negative length or index")
        return number

    def _long(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte = self._data[self._at]
            self._at += 1
            number |= (byte & 127) << shift
            if byte < 128:
                return (number >> 1) ^ -(number & 1)
        raise ValueError("a number of more than ten bytes")
