"""Decodes a record's key, for paths such as `$key.id`."""

from functools import cache
from typing import Any

from ksketch.decoding.formats import DecodeRecord, registry_decoder
from ksketch.decoding.framing import IdHeaders
from ksketch.decoding.json_text import decode_json
from ksketch.decoding.record import Record, headers_of
from ksketch.job.input import Input


def key_decoder(options: Input) -> DecodeRecord:
    """A key is JSON, unless it names a schema in the job's registry."""
    id_headers = IdHeaders("key")
    # Most jobs read no key, and need no second client.
    with_registry = cache(lambda: registry_decoder(options, "key"))

    def decode(key: bytes, record: Record) -> Any:
        if (by_schema := with_registry()) and (key[0] == 0 or id_headers.find(headers_of(record))):
            return by_schema(key, record)
        return decode_json(key)

    return decode
