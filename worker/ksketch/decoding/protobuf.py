"""Protobuf, from descriptors: no generated code is needed."""

import base64
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from importlib import import_module, util
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

from ksketch.core.options import did_you_mean
from ksketch.decoding.formats import Decode
from ksketch.errors import BadRecordError, JobFileError, KsketchError, MachineError
from ksketch.job.input import Input


def value_decoder(options: Input) -> Decode:
    if options.schema_file:
        return from_file(options.schema_file, options.message)
    return from_registry(options.registry or {})


def from_file(path: Path, name: str | None) -> Decode:
    """`path` is a .proto file or a descriptor set. Without a `name`, the file must have one message."""
    try:
        data = _compile(path) if path.suffix == ".proto" else path.read_bytes()
        files = descriptor_pb2.FileDescriptorSet.FromString(data).file
        pool = _pool({file.name: file for file in files})
        messages = [each.full_name for each in pool.FindFileByName(files[-1].name).message_types_by_name.values()]
    except KsketchError:
        raise
    except Exception as error:
        raise JobFileError(f"Cannot use {path} as a Protobuf schema: {error}. Check input.schema.") from None
    matches = [full for full in messages if name in (None, full, full.rpartition(".")[2])]
    with suppress(KeyError):
        return _decoder(pool.FindMessageTypeByName(matches[0] if len(matches) == 1 else name or ""))
    hint = did_you_mean(name or "", messages)
    raise JobFileError(f"Set input.message to one of the messages in {path}: {', '.join(messages)}.{hint}")


def from_registry(settings: dict[str, Any]) -> Decode:
    from ksketch.decoding.registry import Registry, by_schema_id

    registry = Registry(settings)

    def build(schema_id: int) -> Decode:
        schema = registry.schema(schema_id, "PROTOBUF")
        texts = registry.referenced(schema, "PROTOBUF") | {"": schema.schema_str}
        try:
            parse = descriptor_pb2.FileDescriptorProto.FromString
            files = {name or "<record>": parse(base64.b64decode(text)) for name, text in texts.items()}
            return _indexed(_pool(files).FindFileByName("<record>"), files["<record>"])
        except Exception as error:
            raise BadRecordError(f"the schema id {schema_id} is not usable Protobuf: {error}") from None

    return by_schema_id(build)


def _compile(path: Path) -> bytes:
    if util.find_spec("grpc_tools") is None:
        raise MachineError(
            f"Reading {path} needs protoc. Install ksketch with its extra `proto`, or name a descriptor set made by "
            "protoc --include_imports --descriptor_set_out."
        )
    with tempfile.TemporaryDirectory() as folder:
        output, path = Path(folder) / "set", path.absolute()
        flags = [f"-I{path.parent}", "--include_imports", f"--descriptor_set_out={output}", str(path)]
        done = subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags], capture_output=True, text=True)
        if done.returncode:
            raise JobFileError(f"Cannot compile {path}: {done.stderr.strip()}")
        return output.read_bytes()


def _pool(files: dict[str, Any]) -> Any:
    pool, added = descriptor_pool.DescriptorPool(), set()

    def add(name: str) -> None:
        if name not in added:
            added.add(name)
            file = files[name] if name in files else _well_known(name)
            for dependency in file.dependency:
                add(dependency)
            file.name = name
            pool.Add(file)

    for name in files:
        add(name)
    return pool


def _well_known(name: str) -> Any:
    """A registry does not list the imports that every Protobuf library ships."""
    packages = {"google/protobuf": "google.protobuf", "confluent": "confluent_kafka.schema_registry.confluent"}
    folder, _, file = name.rpartition("/")
    module = import_module(f"{packages[folder]}.{file.removesuffix('.proto')}_pb2")
    return descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)


def _indexed(file: Any, proto: Any) -> Decode:
    """In the wire format, zigzag varints first say which message of the file the record is."""
    decoders: dict[bytes, Decode] = {}

    def register(protos: Iterable[Any], descriptors: Any, path: tuple[int, ...]) -> None:
        for index, inner in enumerate(protos):
            descriptor, here = descriptors[inner.name], (*path, index)
            decoders[b"".join(map(_varint, (len(here), *here)))] = _decoder(descriptor)
            register(inner.nested_type, descriptor.nested_types_by_name, here)

    register(proto.message_type, file.message_types_by_name, ())
    decoders[b"\0"] = decoders[b"\2\0"]
    longest = max(map(len, decoders))

    def decode(payload: bytes) -> Any:
        for size in range(1, longest + 1):
            if found := decoders.get(payload[:size]):
                return found(payload[size:])
        raise BadRecordError("not Protobuf of this schema (no such message)")

    return decode


def _varint(number: int) -> bytes:
    return bytes([2 * number]) if number < 64 else bytes([2 * number & 127 | 128, number >> 6])


def _decoder(descriptor: Any) -> Decode:
    parse = message_factory.GetMessageClass(descriptor).FromString

    def decode(payload: bytes) -> Any:
        try:
            return _plain(parse(payload))
        except Exception as error:
            raise BadRecordError(f"not Protobuf of this schema ({type(error).__name__})") from None

    return decode


def _plain(message: Any) -> Any:
    """Unlike Protobuf's JSON mapping, this keeps zeros, names as in the schema, and 64-bit integers as numbers."""
    descriptor = message.DESCRIPTOR
    if (name := descriptor.full_name).startswith("google.protobuf."):
        if name == "google.protobuf.Duration":
            return message.seconds + message.nanos / 1e9
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            return message.value
        if name != "google.protobuf.Any":
            return json_format.MessageToDict(message)
    event = {}
    for name, optional, convert in _fields_of(descriptor):
        if not optional or message.HasField(name):
            event[name] = convert(getattr(message, name)) if convert else getattr(message, name)
    return event


@lru_cache(maxsize=4096)
def _fields_of(descriptor: Any) -> list[tuple[str, bool, Callable[[Any], Any] | None]]:
    return [(field.name, field.has_presence, _converter(field)) for field in descriptor.fields]


def _converter(field: Any) -> Callable[[Any], Any] | None:
    """None for a scalar, which is plain already."""
    if not field.is_repeated:
        return partial(_value, field) if field.enum_type or field.message_type else None
    if field.message_type and field.message_type.GetOptions().map_entry:
        return lambda entries: {str(key): _value(field.message_type.fields[1], entries[key]) for key in entries}
    return lambda values: [_value(field, each) for each in values]


def _value(field: Any, value: Any) -> Any:
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return _plain(value) if field.message_type else value
