"""Adds up the parts of each group's window, as they come and go."""

from collections import OrderedDict

import msgspec

from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.revisions import Update
from ksketch.subscriber.rollup import combine

_GROUP_WINDOWS_REMEMBERED = 50_000
_decode = decoder(SummaryRecord)


class Totals:
    def __init__(self, live_topic: str | None) -> None:
        self._live_topic = live_topic
        self._windows: OrderedDict[bytes, dict[int, bytes]] = OrderedDict()
        """Each part's value, which is empty once it is removed."""

    def after(self, changes: list[tuple[SummaryRecord, Update]]) -> list[SummaryRecord]:
        """A part is removed along with the record that takes its events, so its window gets one total, at the end."""
        losing = {_window_of(record): record for record, _ in changes if record.removed}
        changed, totals = set(), []
        for record, update in changes:
            key = _window_of(record)
            has_other_parts = any(value for part, value in self._windows.get(key, {}).items() if part != record.part)
            if update.topic == self._live_topic:
                # Without sketches, it cannot be added to other parts. Overflow always has some.
                if not record.overflow and not has_other_parts:
                    totals.append(record)
                    losing.pop(key, None)
                continue
            parts = self._recall(key)
            if update.value or parts.get(record.part):
                changed.add(key)
            parts[record.part] = update.value or b""
            if record.removed:
                losing[key] = record
            elif key not in losing and (has_other_parts or record.overflow or not update.is_behind):
                totals.append(record if list(parts) == [0] else _total(parts))
        for key, removal in losing.items():
            parts = self._windows.get(key, {})
            if not any(parts.values()) and (0 in parts or removal.overflow):
                totals.append(msgspec.structs.replace(removal, part=0))
            elif key in changed and any(parts.values()):
                totals.append(_total(parts))
        return totals

    def _recall(self, key: bytes) -> dict[int, bytes]:
        parts = self._windows.setdefault(key, {})
        self._windows.move_to_end(key)
        if len(self._windows) > _GROUP_WINDOWS_REMEMBERED:
            self._windows.popitem(last=False)
        return parts


def _window_of(record: SummaryRecord) -> bytes:
    return msgspec.json.encode([record.job, record.summary, record.window, record.group, record.overflow])


def _total(parts: dict[int, bytes]) -> SummaryRecord:
    records = list(filter(None, map(_decode, parts.values())))
    if len(records) == 1 and records[0].part == 0:
        return records[0]
    total = combine(records)
    # Part 0 may have been forgotten, or published before the subscription began.
    total.complete &= 0 in parts or total.overflow
    return total
