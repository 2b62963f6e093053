"""Confluent's wire format: a zero byte, a schema's id in Schema Registry, then the record."""

import time
from collections.abc import Callable
from typing import Any

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from ksketch.errors import AccessError, BadRecordError, JobFileError, UnavailableError

HEADER_SIZE = 5
_REMEMBER_UNKNOWN_SECONDS = 30
_MOST_UNKNOWN = 10_000

Decode = Callable[[bytes], Any]


class Registry:
    """Its messages never repeat the URL or the client's errors, which can hold a password."""

    def __init__(self, settings: dict[str, Any]) -> None:
        try:
            self._client = SchemaRegistryClient({"timeout": 5, "max.retries": 0, **settings})
        except (ValueError, TypeError, OSError) as error:
            detail = f" {error}." if str(error).startswith("Unrecognized properties") else ""
            raise JobFileError(f"The settings under input.registry are not valid.{detail} Correct them.") from None

    def schema(self, schema_id: int, kind: str | None = None) -> Any:
        form = "serialized" if kind == "PROTOBUF" else None
        schema = self._ask(lambda: self._client.get_schema(schema_id, fmt=form), f"the schema id {schema_id}")
        if kind and (schema.schema_type or "AVRO") != kind:
            raise BadRecordError(f"the schema id {schema_id} is {schema.schema_type}: see input.format")
        return schema

    def referenced(self, schema: Any, kind: str) -> dict[str, str]:
        """The text of every schema that this one needs, by name, each after those that it needs."""
        found: dict[str, str] = {}
        form = "serialized" if kind == "PROTOBUF" else None
        for ref in schema.references or ():
            inner = self._ask(lambda r=ref: self._client.get_version(r.subject, r.version, True, form), ref.name).schema
            found |= self.referenced(inner, kind) | {ref.name: inner.schema_str}
        return found

    def _ask(self, request: Callable[..., Any], what: str) -> Any:
        try:
            return request()
        except SchemaRegistryError as error:
            if error.http_status_code in (401, 403):
                raise AccessError(
                    "Schema Registry refused the credentials. Check basic.auth.user.info under input.registry."
                ) from None
            # A 404 with no registry error code is from a proxy, or a wrong URL.
            if error.error_code in (40401, 40402, 40403):
                raise BadRecordError(f"Schema Registry does not have {what}") from None
            raise UnavailableError(f"Schema Registry answered {error.http_status_code}: see input.registry") from None
        # The client's HTTP library differs between its versions, and so do the exceptions.
        except Exception as error:
            raise UnavailableError(f"Schema Registry fails ({type(error).__name__}): see input.registry") from None


def schema_id(payload: bytes) -> int:
    if len(payload) < HEADER_SIZE or payload[0]:
        raise BadRecordError("not in Schema Registry's wire format: see input.format")
    return int.from_bytes(payload[1:HEADER_SIZE])


def by_schema_id(build: Callable[[int], Decode]) -> Decode:
    """Decodes each record with the schema that wrote it, so fields are found by name however it has evolved."""
    decoders: dict[int, Decode] = {}
    unknown: dict[int, tuple[float, str]] = {}

    def decode(payload: bytes) -> Any:
        if (wanted := schema_id(payload)) not in decoders:
            until, reason = unknown.get(wanted, (0.0, ""))
            if time.monotonic() < until:
                raise BadRecordError(reason)
            try:
                decoders[wanted] = build(wanted)
            except BadRecordError as error:
                if len(unknown) > _MOST_UNKNOWN:
                    unknown.clear()
                unknown[wanted] = (time.monotonic() + _REMEMBER_UNKNOWN_SECONDS, str(error))
                raise
        return decoders[wanted](payload[HEADER_SIZE:])

    return decode
