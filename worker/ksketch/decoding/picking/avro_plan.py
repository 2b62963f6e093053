"""Plans how to pick a job's fields from what an Avro schema wrote.

| Step       | `number`       | `inner`                | Also                                 |
| RECORD     |                | Its fields             | A slot gets only the shape           |
| UNION      |                | Its branches           |                                      |
| ARRAY, MAP |                | How to skip one item   | The wanted indices, or the wanted keys |
| ENUM       | Its symbols    |                        |                                      |
| FIXED      | Its size       |                        |                                      |
"""

from typing import Any

from fastavro.read import LOGICAL_READERS

from ksketch.decoding.picking.conversions import Conversion, Decimal, Names, Time, Uuid
from ksketch.decoding.picking.envelope_plan import COUNTS_PER_SECOND
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.picker import Step
from ksketch.decoding.transcoding.writer import label
from ksketch.decoding.wanted import FORBIDDEN, UNWANTED, Wanted, skips_nodes

_SCALARS = {
    "null": Kind.NOTHING,
    "boolean": Kind.BOOLEAN,
    "int": Kind.INT32,
    "long": Kind.INT64,
    "float": Kind.FLOAT,
    "double": Kind.DOUBLE,
    "string": Kind.STRING,
    "bytes": Kind.BYTES,
    "enum": Kind.ENUM,
    "fixed": Kind.FIXED,
}
_PRIMITIVES = _SCALARS.keys() - {"enum", "fixed"}
# fastavro takes a reference to a type of such a name for something else.
_RESERVED = {"enum", "fixed", "record", "error", "array", "map", "union", "error_union", "request"}
_TIMES = {
    "timestamp-millis": (1000, b"+00:00"),
    "timestamp-micros": (10**6, b"+00:00"),
    "local-timestamp-millis": (1000, b""),
    "local-timestamp-micros": (10**6, b""),
    **{name: (per_second, b"") for name, per_second in COUNTS_PER_SECOND.items()},
}


class AvroPlanner:
    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        """Takes them as `avro_schema.parse` gives them."""
        self._schema, self._named = schema, named
        self._records: dict[tuple[int, Wanted], Step] = {}

    def event(self, wanted: Wanted) -> Step:
        """Only a record or a map is one event."""
        if not isinstance(self._schema, list):
            return self._event(self._schema, wanted)
        union = Step(Kind.UNION)
        union.inner = [self._event(branch, wanted) for branch in self._schema]
        return union

    def whole(self) -> Step:
        """The plan of a transcoder, which reads every value. A RECORD has the JSON before each field in `labels`."""
        return self._whole(self._schema, {})

    def _whole(self, schema: Any, records: dict[int, Step]) -> Step:
        schema = self._resolved(schema)
        if isinstance(schema, list):
            step = Step(Kind.UNION)
            step.inner = [self._whole(branch, records) for branch in schema]
            return step
        if schema["type"] in _SCALARS:
            return self._step(schema, Wanted(slot=0))
        if "logicalType" in schema:
            return Step(Kind.GIVE_UP)
        if schema["type"] in ("array", "map"):
            step = Step(Kind.ARRAY if schema["type"] == "array" else Kind.MAP)
            step.inner = [self._whole(schema["items" if schema["type"] == "array" else "values"], records)]
            return step
        if id(schema) not in records:
            if not all(isinstance(each["name"], str) for each in schema["fields"]):
                raise UnplannableError
            labels = [label(each["name"]) for each in schema["fields"]]
            step = records[id(schema)] = Step(Kind.RECORD if len(set(labels)) == len(labels) else Kind.GIVE_UP)
            step.labels, step.inner = labels, [self._whole(each["type"], records) for each in schema["fields"]]
        return records[id(schema)]

    def _event(self, schema: Any, wanted: Wanted) -> Step:
        schema = self._resolved(schema)
        is_object = isinstance(schema, dict) and schema["type"] in ("record", "map") and "logicalType" not in schema
        return self._step(schema, wanted) if is_object else Step(Kind.GIVE_UP)

    def _resolved(self, schema: Any) -> Any:
        if not isinstance(schema, str):
            return schema
        if schema in _PRIMITIVES:
            return {"type": schema}
        if schema in _RESERVED or schema not in self._named:
            raise UnplannableError
        return self._named[schema]

    def _step(self, schema: Any, wanted: Wanted) -> Step:
        schema = self._resolved(schema)
        if wanted is FORBIDDEN:
            return Step(Kind.GIVE_UP)
        if isinstance(schema, list):
            union = Step(Kind.UNION)
            union.inner = [self._step(branch, wanted) for branch in schema]
            return union
        if schema["type"] in _SCALARS:
            if (number := schema.get("size", 0) if schema["type"] == "fixed" else len(schema.get("symbols", ()))) >> 31:
                raise UnplannableError
            return Step(
                _SCALARS[schema["type"]], wanted.slot, number, _conversion(schema) if wanted.slot >= 0 else None
            )
        has_fields = bool(schema.get("fields"))
        if wanted.slot >= 0 and not (wanted.shape_only and has_fields):
            return Step(Kind.GIVE_UP)
        if "logicalType" in schema and wanted is not UNWANTED:
            return Step(Kind.GIVE_UP)
        if schema["type"] == "array":
            return self._array(schema["items"], wanted)
        return self._map(schema["values"], wanted) if schema["type"] == "map" else self._record(schema, wanted)

    def _record(self, schema: Any, wanted: Wanted) -> Step:
        if (key := (id(schema), wanted)) not in self._records:
            names = [field["name"] for field in schema["fields"]]
            if not all(isinstance(name, str) for name in names):
                raise UnplannableError
            if any(skips_nodes(name) or names.count(name) > 1 for name in wanted.keys.keys() & names):
                raise UnplannableError
            # A record that contains itself finds this step, before it has its fields.
            step = self._records[key] = Step(Kind.RECORD, wanted.slot)
            step.inner = [
                self._step(each["type"], wanted.keys.get(each["name"], UNWANTED)) for each in schema["fields"]
            ]
        return self._records[key]

    def _array(self, items: Any, wanted: Wanted) -> Step:
        step = Step(Kind.ARRAY)
        step.inner = [self._step(items, UNWANTED)]
        step.indices = [(index, self._step(items, target)) for index, target in wanted.indices]
        return step

    def _map(self, values: Any, wanted: Wanted) -> Step:
        step = Step(Kind.MAP)
        step.inner = [self._step(values, UNWANTED)]
        for key, target in wanted.keys.items():
            # Within values that nest, `a.b` could also be found under `a`.
            is_ambiguous = skips_nodes(key) and self._nests(values)
            step.add_key(key, self._step(values, FORBIDDEN if is_ambiguous else target))
        return step

    def _nests(self, schema: Any) -> bool:
        schema = self._resolved(schema)
        return any(map(self._nests, schema)) if isinstance(schema, list) else schema["type"] not in _SCALARS


def _conversion(schema: dict[str, Any]) -> Conversion | None:
    if schema["type"] == "enum":
        return Names(None, dict(enumerate(schema["symbols"])))
    if "logicalType" not in schema:
        return None
    read, name = LOGICAL_READERS[f"{schema['type']}-{schema['logicalType']}"], schema["logicalType"]

    def convert(value: Any) -> Any:
        return read(value, schema, None)

    if (name := name.removeprefix("ksketch-")) in _TIMES:
        return Time(convert, _TIMES[name][0], zone=_TIMES[name][1])
    if name == "decimal":
        return Decimal(convert, schema["scale"])
    return Uuid(convert) if name == "uuid" else Conversion(convert)
