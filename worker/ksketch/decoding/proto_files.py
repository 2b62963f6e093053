"""Links a Protobuf schema with its imports, from .proto files, a descriptor set or a registry's texts."""

import base64
import re
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool

from ksketch.decoding.proto_text import ProtoSyntaxError, parse_proto

_SHIPPED = re.compile(r"(?:google/(?:protobuf|type|rpc|api)|confluent)(?:/\w+)+\.proto", re.ASCII)
# confluent-kafka has had this type under two paths, and each of its versions lacks one.
_OWN_TEXTS = {
    "confluent/type/decimal.proto": """syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/types/decimal.proto": 'import "confluent/type/decimal.proto";',
}


class LinkedSchema:
    def __init__(self, name: str, find: Callable[[str], Any]) -> None:
        """`find` gives a file's FileDescriptorProto by its name, or None."""
        self.pool = descriptor_pool.DescriptorPool()
        self.given: set[str] = set()
        """The files that came with the schema, and not from a library."""
        self._find = find
        self._found: dict[str, bool] = {}
        self._add(name)
        self.file = self.pool.FindFileByName(name)

    def _add(self, name: str) -> bool:
        """An import that is nowhere to be found is left out. Most such imports only declare options."""
        if name in self._found:
            return self._found[name]
        self._found[name] = False
        try:
            file = self._find(name)
        except ProtoSyntaxError as error:
            raise ValueError(f"in {name}, {error}") from None
        if file is not None:
            self.given.add(name)
        elif (file := _shipped(name)) is None:
            return False
        imports = [other for other in dict.fromkeys(file.dependency) if self._add(other)]
        missing = [other for other in file.dependency if other not in imports]
        for field in ("dependency", "public_dependency", "weak_dependency"):
            file.ClearField(field)
        file.name = name
        file.dependency.extend(imports)
        try:
            self.pool.Add(file)
        except TypeError as error:
            lacking = f", and its import {missing[0]} was not found" if missing else ""
            raise ValueError(f"in {name}, {str(error).partition(': ')[2] or error}{lacking}") from None
        self._found[name] = True
        return True


def from_path(path: Path) -> LinkedSchema:
    """A .proto file, whose imports are relative to its folder, or a descriptor set, whose last file is the schema."""
    data = path.read_bytes()
    if path.suffix != ".proto":
        files = descriptor_pb2.FileDescriptorSet.FromString(data).file
        if not files:
            raise ValueError("it describes no file")
        return LinkedSchema(files[-1].name, {file.name: file for file in files}.get)

    def find(name: str) -> Any:
        if name.startswith("google/protobuf/") or not (other := path.parent / name).is_file():
            return None
        return parse_proto(other.read_text("utf-8", "replace"))

    return LinkedSchema(path.name, find)


def from_texts(text: str, references: Mapping[str, str]) -> LinkedSchema:
    """Each text is a descriptor in base64, or .proto text from a registry that ignores `format=serialized`."""
    texts = {name: each for name, each in references.items() if not name.startswith("google/protobuf/")}
    texts["the schema"] = text

    def find(name: str) -> Any:
        if name not in texts:
            return None
        try:
            serialized = base64.b64decode(texts[name], validate=True)
        except ValueError:
            return parse_proto(texts[name])
        return descriptor_pb2.FileDescriptorProto.FromString(serialized)

    return LinkedSchema("the schema", find)


def _shipped(name: str) -> Any:
    """A registry does not list the imports that its serialisers ship."""
    if name in _OWN_TEXTS:
        return parse_proto(_OWN_TEXTS[name])
    if not _SHIPPED.fullmatch(name):
        return None
    package = "confluent_kafka.schema_registry." if name.startswith("confluent/") else ""
    try:
        module = import_module(f"{package}{name.removesuffix('.proto').replace('/', '.')}_pb2")
    except ImportError:
        return None
    return descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
