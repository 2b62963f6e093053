"""The format `query_string`: records such as user=ann&ms=12. docs/contributing.md walks through it."""

from typing import Any
from urllib.parse import parse_qsl

from ksketch.core.values import typed
from ksketch.decoding.formats import Decode
from ksketch.errors import BadRecordError
from ksketch.job.input import Input


def value_decoder(options: Input) -> Decode:
    return _decode


def _decode(payload: bytes) -> dict[str, Any]:
    try:
        pairs = parse_qsl(payload.decode(), strict_parsing=True)
    except ValueError:
        raise BadRecordError("not a query string: see input.format") from None
    return {name: typed(text) for name, text in pairs}
