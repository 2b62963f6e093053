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
from ksketch.decoding.length_prefixes import with_length_prefixes
from ksketch.decoding.proto_files import LinkedSchema
from ksketch.decoding.proto_size import SizeCheck
from ksketch.decoding.proto_values import PlainValues
from ksketch.errors import BadRecordError, JobFileError
from ksketch.job.input import Input


class ProtobufReader:
    """Decodes one type of message."""

    def __init__(self, descriptor: Any, values: PlainValues) -> None:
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
        decode = ProtobufReader(descriptor, _values(schema, options)).decode
        return with_length_prefixes(decode, descriptor, options.length_prefix)
    hint = did_you_mean(name or "", messages)
    raise JobFileError(f"Set input.message to one of the messages in {path}: {', '.join(messages)}.{hint}")


def registry_decoder(options: Input, part: Part) -> DecodeRecord:
    from ksketch.decoding.registry import by_schema_id

    def build(texts: Any) -> Decode:
        schema = proto_files.from_texts(texts.text, dict(texts.references))
        return _any_message(schema, _values(schema, options))

    return by_schema_id(options.registry or {}, "PROTOBUF", part, build)


def _values(schema: LinkedSchema, options: Input) -> PlainValues:
    """The first release read google/type and the like only if the schema brought them along, and then as objects."""
    return PlainValues(() if options.logical_types else schema.given)


def _any_message(schema: LinkedSchema, values: PlainValues) -> Decode:
    """After a schema's id, a record says which message of the file it is."""
    descriptors = _messages_by_prefix(schema)
    # Longest first: one of Apicurio's names can start like one of Confluent's indexes.
    sizes = sorted(set(map(len, descriptors)), reverse=True)
    reader = cache(lambda descriptor: ProtobufReader(descriptor, values).decode)

    def decode(payload: bytes) -> Any:
        if payload[:1] == b"\0":
            return reader(descriptors[b"\0"])(payload[1:])
        for size in sizes:
            if (descriptor := descriptors.get(payload[:size])) and size <= len(payload):
                return reader(descriptor)(payload[size:])
        raise BadRecordError("not Protobuf of this schema (no such message)")

    return decode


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
