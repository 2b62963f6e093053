"""Where a record says which schema wrote it. This knows nothing of registries or of decoding.

| Writer    | Before the data               | Or in a header                                      |
| Confluent | 0, and a 4-byte id            | __value_schema_id: the same, or 1 and a 16-byte GUID |
| Apicurio  | 0, and an id of 8 or 4 bytes  | apicurio.value.globalId or apicurio.value.contentId  |
"""

from enum import Enum
from typing import Literal, NamedTuple

from ksketch.decoding.record import Headers
from ksketch.errors import BadRecordError

Part = Literal["key", "value"]

_NO_SHORT_ID = bytes(5)
_OPENINGS = (b"{", b"[")
_GLUE_STARTS = (b"\3\0", b"\3\5")
_GLUE_SIZE = 18


class IdKind(Enum):
    SHORT = "4 bytes"
    LONG = "8 bytes"
    GUID = "Confluent's GUID"
    GLOBAL = "Apicurio's global id"
    CONTENT = "Apicurio's content id"


class SchemaId(NamedTuple):
    kind: IdKind
    number: int


def prefix_size(payload: bytes) -> int:
    """Of the zero byte and the id. No registry has a schema 0, so four zeros start an id of 8 bytes."""
    size = 9 if payload.startswith(_NO_SHORT_ID) else 5
    if len(payload) < size or payload[0]:
        if is_glue(payload):
            raise glue_error()
        raise BadRecordError("not in Schema Registry's wire format: see input.format")
    return size


def without_prefix(text: bytes) -> bytes:
    """For JSON that starts with a zero, whose schema is not needed. UTF-16 has its first brace sooner."""
    size = 9 if text.startswith(_NO_SHORT_ID) else 5
    return text[size:] if text[size : size + 1] in _OPENINGS and text[1:2] not in _OPENINGS else text


def id_of_prefix(prefix: bytes) -> SchemaId:
    return SchemaId(IdKind.SHORT if len(prefix) == 5 else IdKind.LONG, int.from_bytes(prefix))


def is_glue(payload: bytes) -> bool:
    """A 3, a byte for no compression or zlib, and the schema version's UUID."""
    return len(payload) >= _GLUE_SIZE and payload.startswith(_GLUE_STARTS)


def glue_error() -> BadRecordError:
    return BadRecordError("in AWS Glue Schema Registry's wire format, which ksketch does not read: see docs/schemas.md")


def named_message(name: bytes) -> bytes:
    """How Apicurio says which Protobuf message follows: a message with its length first and the name as field 1."""
    field = b"\x0a" + varint(len(name)) + name
    return varint(len(field)) + field


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


class IdHeaders:
    """The headers that can name the schema of a record's key, or of its value."""

    def __init__(self, part: Part, protobuf: bool = False) -> None:
        self._protobuf = protobuf
        self._confluent = f"__{part}_schema_id"
        self._apicurio = {f"apicurio.{part}.globalId": IdKind.GLOBAL, f"apicurio.{part}.contentId": IdKind.CONTENT}
        self._message = "apicurio.protobuf.type.key" if part == "key" else "apicurio.protobuf.type"

    def find(self, headers: Headers) -> tuple[SchemaId, bytes] | None:
        """The id, and what would stand between it and the data in a prefix: which Protobuf message this is."""
        values = dict(headers)
        if given := values.get(self._confluent):
            kind, end = (IdKind.GUID, 17) if given[0] == 1 else (IdKind.SHORT, 5)
            if given[0] <= 1 and len(given) >= end:
                return SchemaId(kind, int.from_bytes(given[1:end])), given[end:]
        for name, kind in self._apicurio.items():
            if (given := values.get(name)) and len(given) in (4, 8):
                return SchemaId(kind, int.from_bytes(given)), self._which_message(values.get(self._message))
        return None

    def _which_message(self, name: bytes | None) -> bytes:
        if not self._protobuf:
            return b""
        return named_message(name) if name else b"\0"
