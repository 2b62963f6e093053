"""Rolls up a summary's published records over a time range and some of its group fields."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import msgspec

from ksketch.core.options import did_you_mean
from ksketch.core.values import iso_time
from ksketch.errors import UsageError
from ksketch.job import Job, Summary
from ksketch.job.window import Span, Window
from ksketch.subscriber.feed import Feed
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup

_decode = decoder(CountsRecord)


def find_summary(job: Job, name: str) -> Summary:
    if name not in job.summaries:
        hint = did_you_mean(name, job.summaries) or f" It has {', '.join(job.summaries)}."
        raise UsageError(f"The job has no summary {name!r}.{hint}")
    return job.summaries[name]


@dataclass(frozen=True)
class Range:
    """The windows that lie wholly from `start` to `end`. Of hopping windows, only a run that does not overlap."""

    window: Window | None
    start: int | None = None
    end: int | None = None

    def __post_init__(self) -> None:
        window = self.window
        if window is None and (self.start, self.end) != (None, None):
            raise UsageError("This summary is for all time, so it has no time range. Remove --from and --to.")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise UsageError("The range ends before it starts. Swap --from and --to.")
        if (
            window
            and window.size % window.hop
            and (self.start is None or window.after(self.start - 1) != (self.start, self.end))
        ):
            raise UsageError(
                "This summary's size is no multiple of its hop, so its windows cannot be joined without gaps or "
                "overlaps. Give --from and --to for exactly one window, or add a summary with a plain window."
            )

    def contains(self, span: Span) -> bool:
        return (self.start is None or self.start <= span[0]) and (self.end is None or span[1] <= self.end)

    def takes(self, span: Span) -> bool:
        window = self.window
        if window is None or window.overlap == 1:
            return self.contains(span)
        return self.contains(span) and window.in_step(
            span[0], 0 if self.start is None else window.after(self.start - 1)[0]
        )

    def warnings(self) -> Iterator[str]:
        if self.window and self.start is not None and (first := self.window.after(self.start - 1)[0]) != self.start:
            yield f"--from is inside a window, so the roll-up starts at {iso_time(first)}."
        if self.window and self.end is not None and not self.window.size % self.window.hop:
            open_ended = Range(self.window, self.start)
            if cut := [
                span for span in self.window.covering(self.end) if span[0] < self.end and open_ended.takes(span)
            ]:
                yield f"--to is inside a window, so the roll-up ends at {iso_time(cut[0][0])}."


class Query:
    def __init__(self, job: Job, name: str, by: Sequence[str] = (), start: int | None = None, end: int | None = None):
        self._job, self._name, self._by, self._summary = job, name, by, find_summary(job, name)
        self.range = Range(self._summary.window, start, end)
        if job.output.sketches == "never" and self._summary.metrics:
            raise UsageError("The job publishes no sketches, so nothing can be rolled up. See output.sketches.")
        for field in by:
            if field not in self._summary.group_by:
                fields = ", ".join(self._summary.group_by) or "nothing"
                raise UsageError(f"{name!r} is grouped by {fields}, so it cannot be split by {field!r}.")

    def run(self) -> list[Rollup]:
        """Largest first. A final record is merged as it is read, so only open windows and the result take memory."""
        floors: dict[int, int] = {}
        while (rollups := self._read(floors)) is None:
            pass
        return sorted(rollups, key=lambda rollup: -rollup.count)

    def _read(self, floors: dict[int, int]) -> list[Rollup] | None:
        """None if it met the tombstones of a reset. `floors` then says where the job's present records start."""
        rollups: dict[bytes, Rollup] = {}
        drafts: dict[bytes, bytes] = {}
        opening, reset = msgspec.json.encode({"job": self._job.name, "summary": self._name})[:-1] + b",", False
        with closing(Feed.of(self._job)) as feed:
            for message in feed.read_to_end():
                key, partition, offset = message.key() or b"", message.partition() or 0, message.offset() or 0
                if not key.startswith(opening) or offset < floors.get(partition, 0):
                    continue
                if (value := message.value()) is None:
                    floors[partition], reset = offset + 1, True
                elif (record := feed.decoded(value, _decode)) and self.range.takes(record.span):
                    drafts[key] = value
                    if record.final:
                        del drafts[key]
                        self._add(rollups, record)
        for record in filter(None, map(_decode, drafts.values())):
            self._add(rollups, record)
        return None if reset else list(rollups.values())

    def _add(self, rollups: dict[bytes, Rollup], record: CountsRecord) -> None:
        overflow = record.overflow and bool(self._by)
        group = {} if overflow else {field: record.group.get(field) for field in self._by}
        key = msgspec.json.encode(group)
        if key not in rollups:
            rollups[key] = Rollup(self._summary.metrics, group, overflow)
        rollups[key].add(record)
