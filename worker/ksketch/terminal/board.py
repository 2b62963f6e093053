"""The newest revisions of one summary's newest windows."""

import heapq
import time
from operator import itemgetter

import msgspec

from ksketch.core.values import iso_time
from ksketch.metrics import METRIC_TYPES
from ksketch.metrics.report import Entry
from ksketch.terminal.readings import identity
from ksketch.wire.summary import SummaryDict

# More than any terminal has.
_ROWS_KEPT = 500
_CLOCK_SLACK_SECONDS = 60


class Board:
    """Forgets a window once newer ones fill any screen, so its memory does not grow with time."""

    def __init__(self) -> None:
        # By window start and identity: the rank, and the record as JSON, which is a tenth of its size as objects.
        self._windows: dict[str, dict[bytes, tuple[float, bytes]]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._windows.values()))

    def add(self, record: SummaryDict, rank: float) -> None:
        start = record["window"]["start"] if record["window"] else ""
        if record.get("removed") or record.get("added"):
            self._windows.get(start, {}).pop(identity(record), None)
            if not self._windows.get(start):
                self._windows.pop(start, None)
            return
        metrics = {name: _shown_part(metric) for name, metric in record["metrics"].items()}
        is_new = start not in self._windows
        rows = self._windows.setdefault(start, {})
        rows[identity(record)] = (rank, msgspec.json.encode({**record, "metrics": metrics}))
        if is_new:
            self._forget_old_windows()

    def top(self, limit: int) -> tuple[list[SummaryDict], int]:
        """Newest window first, by rank within it. Also how many rows of the last window did not fit."""
        records: list[SummaryDict] = []
        left_out = 0
        for start in self._newest_first():
            if len(records) >= limit:
                break
            rows = self._windows[start]
            best = heapq.nlargest(limit - len(records), rows.values(), key=itemgetter(0))
            records += [msgspec.json.decode(encoded) for _, encoded in best]
            left_out = len(rows) - len(best)
        return records, left_out

    def _newest_first(self) -> list[str]:
        """Windows in the future come last: a few wrongly dated records must not push the present off the screen."""
        now = iso_time(int(time.time() + _CLOCK_SLACK_SECONDS) * 1000)
        # Without the Z, a time with a fraction sorts after the whole second.
        starts = sorted(self._windows, key=lambda start: start.rstrip("Z"), reverse=True)
        return sorted(starts, key=lambda start: start > now)

    def _forget_old_windows(self) -> None:
        rows = 0
        for start in self._newest_first():
            if rows >= _ROWS_KEPT:
                del self._windows[start]
            else:
                rows += len(self._windows[start])


def _shown_part(entry: Entry) -> Entry:
    kind = METRIC_TYPES.get(entry["type"])
    if kind is None:
        return {key: entry[key] for key in ("type", "count", "invalid")}
    return {key: value for key, value in kind.for_headline(entry).items() if key != "sketch"}
