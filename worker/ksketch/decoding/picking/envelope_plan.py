"""Plans how to pick a job's fields from a Debezium change or a Connect payload, and how to apply `input.types`.

The whole document is picked into a row of its own. Then some slots have their shapes checked, and others are copied.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import msgspec

from ksketch.core.paths import EACH, is_record_path, steps
from ksketch.decoding.debezium import time_columns
from ksketch.decoding.envelopes import DATES, DECIMAL, PER_MILLISECOND, logical_value
from ksketch.decoding.logical_types import DEBEZIUM_NAMES, VARIABLE_DECIMAL, LocalTimeColumns
from ksketch.decoding.picking.conversions import Conversion, Decimal, Time
from ksketch.decoding.picking.envelope import EnvelopePicker
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.picker import Picker, Step
from ksketch.decoding.row import Row
from ksketch.decoding.stated_types import converter
from ksketch.decoding.wanted import FORBIDDEN, Steps, Wanted, graph, skips_nodes, slots_by_steps
from ksketch.job.input import Input

COUNTS_PER_SECOND = {"date": 0, "timestamp": 1000, "micro_timestamp": 10**6, "nano_timestamp": 10**9}
"""For the types of `logical_types.COUNTED`."""

_OWN_FIELDS = {".__op": ".op", ".__ts_ms": ".ts_ms", ".__source": ".source", ".__before": ".before"}
_CONTAINERS = ("struct", "array", "map")


class EnvelopePlanner:
    def __init__(self, options: Input, row: Row, schema: bytes | None = None) -> None:
        """`schema` is the JSON of the Connect schema that the document came with."""
        self._options, self._row, self._local_times = options, row, LocalTimeColumns(options)
        self._slots: dict[Steps, int] = {}
        self._conversions: dict[int, list[Conversion]] = defaultdict(list)
        self.shapes: list[Step] = []
        """Each slot must be null, or else of its step's kind."""
        self.op_slot = self.after_slot = -1
        self.time_slots: list[int] = []
        paths = slots_by_steps(row.slots)
        is_change = options.envelope == "debezium"
        usual, of_a_delete = (
            {slot: self._slot(_in_a_change(path, side) if is_change else path) for path, slot in paths.items()}
            for side in (".after", ".before")
        )
        self._wanted = self._change(paths) if is_change else graph(self._slots)
        self._size = len(self._slots)
        if schema is not None:
            self._follow_schema(schema)
        elif options.envelope == "connect":
            self._wanted.keys["schema"] = FORBIDDEN
        for path, slot in self._slots.items():
            if not is_change or path[0] in (".after", ".before"):
                self._conversions[slot] += self._stated(path[1:] if is_change else path)
        for node in self._wanted.reachable():
            node.no_floats = not all(isinstance(each, Decimal) for each in self._conversions[node.slot])
        self.copies, self.copies_of_a_delete = self._copies(usual), self._copies(of_a_delete)
        """From the slot `number` of the document's row."""

    def picker(self, of_documents: Callable[[Row, Wanted], Picker]) -> Picker:
        inner = Row([str(slot) for slot in range(self._size)], self._size, str, self._row.max_depth)
        return EnvelopePicker(self._row, of_documents(inner, self._wanted), self)

    def _slot(self, path: Steps) -> int:
        return self._slots.setdefault(path, len(self._slots))

    def _copies(self, sources: dict[int, int]) -> list[Step]:
        return [
            Step(Kind.NOTHING, slot, source, in_turn(self._conversions[source])) for slot, source in sources.items()
        ]

    def _change(self, paths: dict[Steps, int]) -> Wanted:
        times = [each.field for each in time_columns(self._options)]
        if (".before",) in self._slots or not self._row.slots.keys() >= set(times):
            raise UnplannableError
        self.time_slots = [self._row.slots[field] for field in times]
        self.op_slot, self.after_slot, _ = (self._slot((name,)) for name in (".op", ".after", ".before"))
        root = graph(self._slots)
        root.keys = {key: node for key, node in root.keys.items() if not skips_nodes(key)}
        # A column named `__source.table` would hide the change's own field.
        hiding = filter(skips_nodes, graph({path: 0 for path in paths if path[0] in _OWN_FIELDS}).keys)
        forbidden = dict.fromkeys(hiding, FORBIDDEN)
        for side in (root.keys["after"], root.keys["before"]):
            side.keys |= forbidden
            side.shape_only = True
            self.shapes.append(Step(Kind.RECORD, side.slot))
        return root

    def _stated(self, path: Steps) -> list[Conversion]:
        """The conversions that `input.types` gives a field of the row."""
        found, keys = [], "".join(step for step in path if step.startswith("."))
        for typed, name in self._options.types.items():
            spelt = "".join(steps(typed.replace(EACH, "")))
            if is_record_path(typed):
                continue
            if "[" in spelt or (f"{keys}.".startswith(f"{spelt}.") and "".join(path) != spelt):
                raise UnplannableError
            if keys == spelt:
                found.append(stated_conversion(name))
        return found

    def _follow_schema(self, text: bytes) -> None:
        try:
            schema = msgspec.json.decode(text)
            if schema and (schema.get("type") != "struct" or is_converted(schema)):
                raise UnplannableError
            if schema:
                self._follow_fields(self._wanted, schema)
        except (AttributeError, LookupError, TypeError, ValueError, msgspec.DecodeError):
            raise UnplannableError from None

    def _follow_fields(self, node: Wanted, schema: Any) -> None:
        # Such a key would reach its slot without the schema that the slot's conversion is for.
        node.keys |= dict.fromkeys(filter(skips_nodes, node.keys), FORBIDDEN)
        for name, field in {each["field"]: each for each in schema["fields"]}.items():
            if skips_nodes(name) or not isinstance(name, str):
                if not isinstance(name, str) or field.get("type") in _CONTAINERS:
                    raise UnplannableError
            elif name in node.keys or field.get("type") in _CONTAINERS:
                self._follow(node.keys.setdefault(name, Wanted()), field, name)

    def _follow(self, node: Wanted, schema: Any, column: str) -> None:
        """As `logical_value` does. A field that the job does not read must still fit its schema."""
        kind = schema.get("type")
        if is_converted(schema):
            if node.leads_on or node.shape_only or (schema["name"] == DECIMAL and kind in _CONTAINERS):
                raise UnplannableError
            if node.slot >= 0:
                self._conversions[node.slot].append(schema_conversion(schema, column, self._local_times))
        elif kind == "struct":
            self._expect(node, Kind.RECORD)
            self._follow_fields(node, schema)
        elif kind in _CONTAINERS:
            inner = schema["items" if kind == "array" else "values"] or {}
            if inner.get("type") in _CONTAINERS or (is_converted(inner) and node.leads_on):
                self._expect(node, Kind.NOTHING)
            elif kind == "array":
                self._expect(node, Kind.ARRAY)

    def _expect(self, node: Wanted, kind: Kind) -> None:
        if node.slot < 0:
            node.slot, node.shape_only = self._size, True
            self._size += 1
        self.shapes.append(Step(kind, node.slot))


def _in_a_change(path: Steps, side: str) -> Steps:
    return (_OWN_FIELDS[path[0]], *path[1:]) if path[0] in _OWN_FIELDS else (side, *path)


def is_converted(schema: Any) -> bool:
    return schema.get("name") in {DECIMAL, VARIABLE_DECIMAL, *DATES, *PER_MILLISECOND}


def schema_conversion(schema: Any, column: str, local_times: LocalTimeColumns) -> Conversion:
    name, convert = (
        schema["name"],
        partial(logical_value, schema=schema, column=column, local_times=local_times),
    )
    if name in DATES:
        return Time(convert, 0)
    if name in DEBEZIUM_NAMES and column in local_times:
        return Time(convert, COUNTS_PER_SECOND[DEBEZIUM_NAMES[name]])
    if name in PER_MILLISECOND:
        return Time(convert, 1000 * PER_MILLISECOND[name], (3, 3), b"Z")
    with suppress(LookupError, TypeError, ValueError):
        if name == DECIMAL:
            return Decimal(convert, int(schema["parameters"]["scale"]))
    return Conversion(convert)


def stated_conversion(name: str) -> Conversion:
    if name in COUNTS_PER_SECOND:
        return Time(converter(name), COUNTS_PER_SECOND[name])
    if name.startswith("decimal("):
        return Decimal(converter(name), int(name.removeprefix("decimal").strip("()")))
    return Conversion(converter(name))


def in_turn(conversions: list[Conversion]) -> Conversion | None:
    if len(conversions) <= 1:
        return conversions[0] if conversions else None
    return Conversion(lambda value: reduce(lambda converted, each: each.convert(converted), conversions, value))
