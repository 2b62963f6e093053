"""Avro, by fastavro."""

from collections.abc import Container, Iterable, Iterator
from io import BytesIO
from typing import Any

import fastavro
from fastavro.read import HEADER_SCHEMA

from ksketch.decoding import avro_schema
from ksketch.decoding.avro_size import SizeCheck
from ksketch.decoding.formats import Decode, DecodeRecord
from ksketch.decoding.framing import Part, glue_error, is_glue
from ksketch.decoding.logical_types import LocalTimeColumns
from ksketch.decoding.picking.avro import AvroPicker
from ksketch.decoding.picking.avro_plan import AvroPlanner
from ksketch.decoding.transcoding.avro import AvroTranscoder
from ksketch.decoding.value_limit import most_values
from ksketch.decoding.wanted import Wanted
from ksketch.errors import BadRecordError, JobFileError
from ksketch.job.input import Input
from ksketch.job.model import Limits

_read: Any = fastavro.schemaless_reader
# A byte that is not UTF-8, in a field that the job may never read, must not cost the record.
_ODD_BYTES = "backslashreplace"


class AvroReader:
    """Decodes what one schema wrote."""

    def __init__(self, text: str | bytes, references: Iterable[str] = (), local_times: Container[str] = ()) -> None:
        self._schema, self._named = avro_schema.parse(text, references, local_times)
        self._size = SizeCheck(self._schema, self._named)
        self._is_held = self._schema["name"] == avro_schema.HOLDER

    def decode(self, payload: bytes) -> Any:
        source = BytesIO(payload)
        try:
            if len(payload) > self._size.safe_size:
                self._size.check(payload)
            try:
                value = _read(source, self._schema)
            # Asking for leniency makes every record slower.
            except UnicodeDecodeError:
                value = _read(source := BytesIO(payload), self._schema, handle_unicode_errors=_ODD_BYTES)
        except BadRecordError:
            raise
        # Damaged bytes raise nearly every kind of exception.
        except Exception as error:
            raise _not_avro(payload, type(error).__name__) from None
        if source.tell() != len(payload):
            raise _not_avro(payload, "bytes are left over")
        return value["value"] if self._is_held else value

    __call__ = decode

    def planner(self) -> AvroPlanner:
        return AvroPlanner(self._schema["fields"][0]["type"] if self._is_held else self._schema, self._named)

    def decode_block(self, block: bytes, count: int) -> Iterator[Any]:
        source = BytesIO(block)
        if count > most_values(len(block)):
            raise ValueError("a block claims more records than it can hold")
        for _ in range(count):
            if len(block) > self._size.safe_size:
                self._size.check(block, source.tell())
            value = _read(source, self._schema, handle_unicode_errors=_ODD_BYTES)
            yield value["value"] if self._is_held else value


def _not_avro(payload: bytes, why: str) -> BadRecordError:
    return glue_error() if is_glue(payload) else BadRecordError(f"not Avro of this schema ({why})")


def value_decoder(options: Input) -> Decode:
    path = options.schema_file
    assert path is not None
    try:
        return AvroReader(path.read_bytes(), (), LocalTimeColumns(options))
    except Exception as error:
        raise JobFileError(f"Cannot use {path} as an Avro schema: {error}. Check input.schema.") from None


def registry_decoder(options: Input, part: Part) -> DecodeRecord:
    from ksketch.decoding.registry import BySchemaId

    def build(schema: Any) -> Decode:
        return AvroReader(schema.text, dict(schema.references).values(), LocalTimeColumns(options))

    return BySchemaId(options.registry or {}, "AVRO", part, build)


def picker(reader: AvroReader, row: Any, wanted: Wanted, limits: Limits) -> AvroPicker:
    return AvroPicker(row, reader.planner().event(wanted))


def transcoder(reader: AvroReader) -> AvroTranscoder:
    return AvroTranscoder(reader.planner().whole())


def read_container(stream: Any, options: Input) -> Iterator[Any]:
    header = _read(stream, HEADER_SCHEMA)
    reader = AvroReader(header["meta"]["avro.schema"], (), LocalTimeColumns(options))
    # fastavro only unpacks the blocks. It is not shown the schema, which it might refuse.
    header["meta"]["avro.schema"] = b'"null"'
    fastavro.schemaless_writer(start := BytesIO(), HEADER_SCHEMA, header)
    joined: Any = _Joined(start.getvalue(), stream)
    blocks: Any = fastavro.block_reader(joined)
    for block in blocks:
        yield from reader.decode_block(block.bytes_.getvalue(), block.num_records)


class _Joined:
    """Some bytes and then a stream, as one stream."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest, self._position = BytesIO(start), rest, 0

    def read(self, size: int) -> bytes:
        data: bytes = self._start.read(size) or self._rest.read(size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position
