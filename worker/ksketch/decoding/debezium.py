"""Turns a Debezium change into the row that it changed."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from ksketch.core.paths import ABSENT, is_record_path, lookup, segments
from ksketch.core.values import iso_time, plain
from ksketch.decoding.extended_json import unwrapped
from ksketch.decoding.json_text import decode_json
from ksketch.decoding.record import Record
from ksketch.decoding.stated_types import StatedTypes
from ksketch.decoding.value_limit import too_deep
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.timestamp import Timestamp

# PostgreSQL logs only the key of a deleted row. Debezium then gives each NOT NULL column its type's zero.
_ZERO_TIME = re.compile(r"0?|1970-01-01(?:T00:00:00(?:\.0+)?(?:Z|\+00:00)?)?")


def time_columns(options: Input) -> list[Timestamp]:
    """The job's timestamps that are columns of the row."""
    return [
        each
        for each in options.timestamps
        if not (is_record_path(each.field) or each.field.startswith("__") or each.field in options.fields)
    ]


class Changes:
    def __init__(self, options: Input, paths: Iterable[str]) -> None:
        """`paths` are the fields that the job reads."""
        self._types = StatedTypes(options.types)
        # A job that reads `_id.$oid` needs the wrapper.
        self._wrappers_read = {name for path in paths for name in segments(path)[1:] if name.startswith("$")}
        self._time_columns = time_columns(options)

    def event(self, change: Any, record: Record) -> dict[Any, Any]:
        """The row after the change, or before a delete, with the change's own fields under `__` names."""
        if not isinstance(change, dict) or "op" not in change:
            raise BadRecordError("not a Debezium change event: see input.envelope")
        after, before = self._row(change.get("after")), self._row(change.get("before"))
        own = {"__op": change["op"], "__ts_ms": change.get("ts_ms"), "__source": change.get("source")}
        event = (after or before or {}) | own | {"__before": before}
        if not after:
            for timestamp in self._time_columns:
                if timestamp.is_for(record.topic() or ""):
                    _date_by_the_change(event, timestamp)
                    break
        return event

    def _row(self, row: Any) -> dict[Any, Any] | None:
        # The MongoDB connector gives a document as text.
        if isinstance(row, str) and row:
            try:
                row = unwrapped(decode_json(row.encode(errors="replace")), self._wrappers_read)
            except RecursionError:
                raise too_deep() from None
        if not isinstance(row, dict):
            if row:
                raise BadRecordError("the Debezium event's row is not an object")
            return None
        self._types.apply(row)
        return row


def _date_by_the_change(event: dict[Any, Any], timestamp: Timestamp) -> None:
    """If the row lacks its time, writes in the time of the change, as the job's format would spell it."""
    value = lookup(timestamp.field)(event)
    if value is not ABSENT and value is not None and (isinstance(value, dict | list) or not _is_zero(value)):
        return
    key = ".".join(segments(timestamp.field))
    if timestamp.fallback == "kafka":
        event[key] = None
        return
    source = event["__source"]
    moment = (source.get("ts_ms") if isinstance(source, dict) else None) or event["__ts_ms"]
    try:
        event[key] = iso_time(moment)
        if "%" in timestamp.format:
            zone = ZoneInfo(timestamp.zone) if timestamp.zone else UTC
            event[key] = datetime.fromisoformat(event[key]).astimezone(zone).strftime(timestamp.format)
    except (TypeError, ValueError, OverflowError):
        event[key] = None


def _is_zero(value: Any) -> bool:
    return _ZERO_TIME.fullmatch(str(plain(value))) is not None
