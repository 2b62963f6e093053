"""Protobuf, from descriptors: no generated code is needed."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, message_factory

from ksketch.core.options import did_you_mean
from ksketch.decoding import proto_files
from ksketch.decoding.formats import Decode, DecodeRecord
from ksketch.decoding.framing import Part, glue_error, is_glue, named_message, varint
from ksketch.decoding.length_prefixes import PrefixedReader
from ksketch.decoding.picking.protobuf import ProtobufPicker
from ksketch.decoding.picking.protobuf_plan import ProtobufPlanner
from ksketch.decoding.proto_files import LinkedSchema
from ksketch.decoding.proto_size import SizeCheck
from ksketch.decoding.proto_values import PlainValues
from ksketch.decoding.transcoding.protobuf import ProtobufTranscoder
from ksketch.decoding.transcoding.protobuf_plan import WholeMessages
from ksketch.decoding.wanted import Wanted
from ksketch.errors import BadRecordError, JobFileError
from ksketch.job.input import Input
from ksketch.job.model import Limits


class ProtobufReader:
    """Decodes one type of message."""

    def __init__(self, descriptor: Any, values: PlainValues) -> None:
        self.descriptor, self.values = descriptor, values
        self._parse = message_factory.GetMessageClass(descriptor).FromString
        self._size, self._convert = SizeCheck(descriptor), values.converter(descriptor)

    def decode(self, payload: bytes) -> Any:
        try:
            if len(payload) > self._size.safe_size:
                self._size.check(payload)
            return self._convert(self._parse(payload))
        except BadRecordError:
            raise
        except Exception as error:
            if is_glue(payload):
                raise glue_error() from None
            raise BadRecordError(f"not Protobuf of this schema ({type(error).__name__})") from None

    __call__ = decode


def value_decoder(options: Input) -> Decode:
    """Without `input.message`, the file must have one message."""
    path, name = options.schema_file, options.message
    assert path is not None
    try:
        schema = proto_files.from_path(path)
    except Exception as error:
        raise JobFileError(f"Cannot use {path} as a Protobuf schema: {error}. Check input.schema.") from None
    messages = [each.full_name for each in schema.file.message_types_by_name.values()]
    matches = [full for full in messages if name in (None, full, full.rpartition(".")[2])]
    with suppress(KeyError):
        descriptor = schema.pool.FindMessageTypeByName(matches[0] if len(matches) == 1 else name or "")
        reader = ProtobufReader(descriptor, _values(schema, options))
        return reader if options.length_prefix == "none" else PrefixedReader(reader, options.length_prefix)
    hint = did_you_mean(name or "", messages)
    raise JobFileError(f"Set input.message to one of the messages in {path}: {', '.join(messages)}.{hint}")


def registry_decoder(options: Input, part: Part) -> DecodeRecord:
    from ksketch.decoding.registry import BySchemaId

    def build(texts: Any) -> Decode:
        schema = proto_files.from_texts(texts.text, dict(texts.references))
        return _AnyMessage(schema, _values(schema, options))

    return BySchemaId(options.registry or {}, "PROTOBUF", part, build)


def picker(reader: ProtobufReader | PrefixedReader, row: Any, wanted: Wanted, limits: Limits) -> ProtobufPicker:
    bare, prefix = (reader.bare, reader.prefix) if isinstance(reader, PrefixedReader) else (reader, "none")
    return ProtobufPicker(row, ProtobufPlanner(bare.values).event(bare.descriptor, wanted), prefix)


def transcoder(reader: ProtobufReader | PrefixedReader) -> ProtobufTranscoder:
    bare = reader.bare if isinstance(reader, PrefixedReader) else reader
    return ProtobufTranscoder(WholeMessages(bare.values).message(bare.descriptor))


def _values(schema: LinkedSchema, options: Input) -> PlainValues:
    """The first release read google/type and the like only if the schema brought them along, and then as objects."""
    return PlainValues(() if options.logical_types else schema.given)


class _AnyMessage:
    """After a schema's id, a record says which message of the file it is."""

    def __init__(self, schema: LinkedSchema, values: PlainValues) -> None:
        self._descriptors = _messages_by_prefix(schema)
        # Longest first: one of Apicurio's names can start like one of Confluent's indexes.
        self._sizes = sorted(set(map(len, self._descriptors)), reverse=True)
        self._reader = cache(lambda descriptor: ProtobufReader(descriptor, values))

    def __call__(self, payload: bytes) -> Any:
        if not (prefix := self._prefix(payload)):
            raise BadRecordError("not Protobuf of this schema (no such message)")
        return self._reader(self._descriptors[prefix]).decode(payload[len(prefix) :])

    def choose(self, payload: bytes) -> tuple[int, ProtobufReader | None]:
        """How many bytes name the message, and its reader. None unless they do so whatever follows them."""
        prefix = self._prefix(payload)
        if not prefix or any(other != prefix and other.startswith(prefix) for other in self._descriptors):
            return 0, None
        return len(prefix), self._reader(self._descriptors[prefix])

    def _prefix(self, payload: bytes) -> bytes:
        if payload[:1] == b"\0":
            return b"\0"
        return next((payload[:size] for size in self._sizes if payload[:size] in self._descriptors), b"")


def _messages_by_prefix(schema: LinkedSchema) -> dict[bytes, Any]:
    """Confluent writes a count and then the message's indexes as zigzag varints, or 0 for the first message."""
    found: dict[bytes, Any] = {}

    def register(protos: Iterable[Any], descriptors: Any, path: tuple[int, ...]) -> None:
        for index, inner in enumerate(protos):
            descriptor, here = descriptors[inner.name], (*path, index)
            found[b"".join(varint(2 * number) for number in (len(here), *here))] = descriptor
            if not path:
                found[named_message(inner.name.encode())] = descriptor
            register(inner.nested_type, descriptor.nested_types_by_name, here)

    file = descriptor_pb2.FileDescriptorProto.FromString(schema.file.serialized_pb)
    register(file.message_type, schema.file.message_types_by_name, ())
    if not found:
        raise ValueError("it has no message")
    return found | {b"\0": found[b"\2\0"]}
