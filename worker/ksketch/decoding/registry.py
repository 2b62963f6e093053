"""Finds the schema that wrote a record, and tells a bad record from a registry that is down or not there.

A format gives `BySchemaId` a function that turns a schema into a decoder, and needs to know nothing else.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from ksketch.decoding.formats import Decode
from ksketch.decoding.framing import IdHeaders, IdKind, Part, SchemaId, id_of_prefix, prefix_size
from ksketch.decoding.record import Record, headers_of
from ksketch.decoding.registry_api import ApicurioApi, ConfluentApi, Http, NotFoundError, Schema, described
from ksketch.errors import AccessError, BadRecordError, JobFileError, UnavailableError

_USE_ID = "apicurio.registry.use-id"
_ID_KINDS = {"globalId": IdKind.GLOBAL, "contentId": IdKind.CONTENT}
_REMEMBER_SECONDS = 30
_MOST_REMEMBERED = 10_000
_MISSES_IN_A_FLOOD = 10
_LIKELY_GAP = 2**20
"""Registries count upwards, so a real id is seldom further than this above those already met."""


class BySchemaId:
    """Decodes each record with the schema that wrote it, so fields are found by name however it has evolved."""

    def __init__(
        self, settings: dict[str, Any], schema_type: str, part: Part, build: Callable[[Schema], Decode]
    ) -> None:
        self._finder = Finder(Registry(settings, schema_type), part, cache(build))
        self._id_headers = IdHeaders(part, protobuf=schema_type == "PROTOBUF")
        self._by_prefix: dict[tuple[str | None, bytes], Decode] = {}

    def __call__(self, payload: bytes, record: Record) -> Any:
        if not ((headers := headers_of(record)) and (named := self._id_headers.find(headers))):
            # Nearly every record takes this short cut.
            if decoder := self._by_prefix.get((record.topic(), payload[:5])):
                return decoder(payload[5:])
            return self._with_prefix(payload, record.topic())
        try:
            return self._finder.decoder(named[0], record.topic())(named[1] + payload)
        except BadRecordError:
            # A stream processor may copy its input's headers to a record that it frames anew.
            with suppress(BadRecordError):
                return self._with_prefix(payload, record.topic())
            raise

    def framing(self, payload: bytes, record: Record) -> tuple[bytes, Decode] | None:
        """The bytes before the data, and the decoder of what follows them. It never asks the registry.

        A decoder with a method `choose` reads some more bytes, which say who decodes the rest.
        """
        decoder: Any
        if named := self._id_headers.find(headers_of(record)):
            start, in_header, decoder = 0, named[1], self._finder.known(named[0], record.topic())
        else:
            start = 5 if (record.topic(), payload[:5]) in self._by_prefix else 9
            in_header, decoder = b"", self._by_prefix.get((record.topic(), payload[:start]))
        size, decoder = decoder.choose(in_header + payload[start:]) if hasattr(decoder, "choose") else (0, decoder)
        return (payload[: start + size - len(in_header)], decoder) if decoder and size >= len(in_header) else None

    def _with_prefix(self, payload: bytes, topic: str | None) -> Any:
        size = prefix_size(payload)
        if (decoder := self._by_prefix.get(key := (topic, payload[:size]))) is None:
            decoder = self._by_prefix[key] = self._finder.decoder(id_of_prefix(key[1]), topic)
        return decoder(payload[size:])


class Finder:
    """Asks once for each schema, and as seldom as is safe for ids that are only junk."""

    def __init__(self, registry: "Registry", part: Part, build: Callable[[Schema], Decode]) -> None:
        self._registry, self._part, self._build = registry, part, build
        self._decoders: dict[tuple[SchemaId, str | None], Decode] = {}
        self._refused: dict[tuple[SchemaId, str | None], tuple[float, str]] = {}
        self._misses: deque[float] = deque(maxlen=_MISSES_IN_A_FLOOD)
        self._highest = 0

    def known(self, wanted: SchemaId, topic: str | None) -> Decode | None:
        return self._decoders.get((wanted, topic))

    def decoder(self, wanted: SchemaId, topic: str | None) -> Decode:
        if (decoder := self._decoders.get(key := (wanted, topic))) is not None:
            return decoder
        now = time.monotonic()
        until, reason = self._refused.get(key, (now, ""))
        if now < until:
            raise BadRecordError(reason)
        if len(self._refused) >= _MOST_REMEMBERED:
            self._refused.clear()
        if key not in self._refused and self._is_likely_junk(wanted, now):
            # Junk seldom repeats. If this id does, the registry is asked.
            self._refused[key] = (now, "")
            raise BadRecordError("its schema id is far from any known, among many that Schema Registry does not have")
        try:
            decoder = self._decoders[key] = self._usable(wanted, self._registry.schema(wanted, f"{topic}-{self._part}"))
        except BadRecordError as error:
            self._refused[key] = (now + _REMEMBER_SECONDS, str(error))
            self._misses.append(now)
            raise
        if wanted.kind is not IdKind.GUID:
            self._highest = max(self._highest, wanted.number)
        return decoder

    def _is_likely_junk(self, wanted: SchemaId, now: float) -> bool:
        flood = len(self._misses) == _MISSES_IN_A_FLOOD and now - self._misses[0] < _REMEMBER_SECONDS
        return flood and wanted.kind is not IdKind.GUID and wanted.number > self._highest + _LIKELY_GAP

    def _usable(self, wanted: SchemaId, schema: Schema) -> Decode:
        try:
            return self._build(schema)
        # The libraries raise nearly every kind of exception for a bad schema.
        except Exception as error:
            raise BadRecordError(f"{described(wanted)} is not usable: {str(error)[:300]}") from None


class Registry:
    def __init__(self, settings: dict[str, Any], schema_type: str) -> None:
        if str(use_id := settings.get(_USE_ID)) not in (*_ID_KINDS, "None"):
            raise JobFileError(f"Set {_USE_ID} under input.registry to globalId or contentId, as the producers have.")
        self._stated_kind = _ID_KINDS.get(str(use_id))
        http = Http({name: value for name, value in settings.items() if name != _USE_ID})
        self._confluent, self._apicurio = ConfluentApi(http, schema_type), ApicurioApi(http)
        self._trusted_until = 0.0

    def schema(self, wanted: SchemaId, subject: str) -> Schema:
        """Raises BadRecordError only if a working registry lacks the schema, or none could have it."""
        if not wanted.number or (wanted.kind is IdKind.SHORT and wanted.number >= 2**31):
            raise BadRecordError("not in Schema Registry's wire format (no schema can have its id): see input.format")
        wanted = wanted._replace(kind=self._meaning(wanted.kind))
        is_apicurios = wanted.kind in (IdKind.GLOBAL, IdKind.CONTENT)
        with _expected_answers():
            if is_apicurios and not self._apicurio.urls:
                self._check_has_schemas(self._confluent)
                raise BadRecordError("has an Apicurio id, but input.registry does not end in /apis/registry/v2")
            api = self._apicurio if is_apicurios else self._confluent
            try:
                return self._asked_twice(api, wanted, subject)
            except NotFoundError as error:
                self._check_has_schemas(api)
                raise BadRecordError(f"Schema Registry does not have {error.what or described(wanted)}") from None

    def _meaning(self, kind: IdKind) -> IdKind:
        """A prefix does not say which of Apicurio's ids it holds. The defaults are those of its serialisers."""
        if kind is IdKind.LONG:
            return self._stated_kind or IdKind.GLOBAL
        if kind is IdKind.SHORT and (self._apicurio.is_the_only_api or (self._stated_kind and self._apicurio.urls)):
            return self._stated_kind or IdKind.CONTENT
        return kind

    def _asked_twice(self, api: ConfluentApi | ApicurioApi, wanted: SchemaId, subject: str) -> Schema:
        """A plain 404 counts only if it comes both before and after the same server gave some other schema."""
        try:
            return api.schema(wanted, subject)
        except NotFoundError as error:
            if error.certain:
                raise
        try:
            api.fetch_any_by_id()
        except (NotFoundError, AccessError):
            raise _no_registry_there() from None
        return api.schema(wanted, subject)

    def _check_has_schemas(self, api: ConfluentApi | ApicurioApi) -> None:
        """An empty registry is the wrong one, or has yet to be restored."""
        if time.monotonic() < self._trusted_until:
            return
        try:
            # Credentials may allow reading a schema but not listing them.
            with suppress(AccessError):
                if not api.has_schemas():
                    raise UnavailableError("Schema Registry has no schemas at all: see input.registry")
        except NotFoundError:
            raise _no_registry_there() from None
        self._trusted_until = time.monotonic() + _REMEMBER_SECONDS


def _no_registry_there() -> UnavailableError:
    return UnavailableError("Schema Registry answered 404, and gives no other schema: check the URL in input.registry")


@contextmanager
def _expected_answers() -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError):
        raise UnavailableError(
            "Schema Registry's answer is not a registry's: check the URL in input.registry"
        ) from None
    except RecursionError:
        raise BadRecordError("its schema's references are nested too deeply") from None
