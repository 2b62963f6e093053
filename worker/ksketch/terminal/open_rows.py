"""Adds late parts to the row of a window that is still open, where part 0 alone would pass for the total."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from ksketch.errors import KsketchError
from ksketch.metrics.report import as_entry
from ksketch.subscriber.records import SummaryRecord
from ksketch.subscriber.rollup import combine
from ksketch.wire.summary import SummaryDict, encode_key

_CLOSED_REMEMBERED = 20_000
_encode, _decode = msgspec.json.encode, msgspec.json.decode


@dataclass(slots=True)
class _Parts:
    """Of one group's window. They are held as JSON, which is a tenth of their size as objects."""

    late: dict[int, bytes] = field(default_factory=dict)
    newest: bytes = b""
    """Part 0, while it is open."""
    whole: bytes = b""
    """The same as of its last draft with sketches."""
    is_added_up: bool = False


class OpenRows:
    """It gives a late part a second time with `added` true, and once part 0 is final, with `added` false."""

    def __init__(self) -> None:
        self._open: dict[bytes, _Parts] = {}
        self._closed: OrderedDict[bytes, _Parts] = OrderedDict()
        """Those with late parts and no draft, which may yet come."""

    def rows(self, records: Iterable[SummaryDict]) -> Iterator[SummaryDict]:
        for record in records:
            if record["part"] and not record["late"] and not record.get("removed"):
                yield record  # A share of the overflow.
                continue
            key = encode_key(record | {"part": 0})
            parts = self._open.pop(key, None) or self._closed.pop(key, None) or _Parts()
            yield from _changed_rows(parts, record)
            if parts.newest or (parts.late and record["window"] is None):
                self._open[key] = parts
            elif parts.late:
                self._closed[key] = parts
                if len(self._closed) > _CLOSED_REMEMBERED:
                    self._closed.popitem(last=False)


def _changed_rows(parts: _Parts, record: SummaryDict) -> Iterator[SummaryDict]:
    _note(parts, record)
    was_added_up, total = parts.is_added_up, _total(parts)
    parts.is_added_up = total is not None
    if total is not None:
        if record["part"] or record.get("removed"):
            yield record
        yield from (_decode(late) | {"added": True} for late in parts.late.values())
        yield total
        return
    yield record
    if was_added_up:
        yield from (_decode(late) | {"added": False} for late in parts.late.values())
        if parts.newest and record["part"]:
            yield _decode(parts.newest)


def _note(parts: _Parts, record: SummaryDict) -> None:
    if record["part"] and record.get("removed"):
        parts.late.pop(record["part"], None)
    elif record["part"]:
        parts.late[record["part"]] = _encode(record)
    elif record["final"]:
        parts.newest = parts.whole = b""
    else:
        parts.newest = _encode(record)
        if all("sketch" in entry for entry in record["metrics"].values()):
            parts.whole = parts.newest


def _total(parts: _Parts) -> SummaryDict | None:
    """None if there is nothing to add, or no sketches to do it with. A live draft adds only to the count."""
    if not parts.late or not parts.newest:
        return None
    records = [_decode(value, type=SummaryRecord) for value in (parts.whole, *parts.late.values()) if value]
    if any(metric.sketch_bytes is None for record in records for metric in record.metrics.values()):
        return None
    try:
        total = combine(records)
    except KsketchError:
        return None
    newest: SummaryDict = _decode(parts.newest)
    count = newest["count"] + sum(record.count for record in records if record.part)
    metrics = {name: as_entry(report) for name, report in total.metrics.items()}
    return newest | {"count": count, "complete": total.complete, "metrics": metrics}
