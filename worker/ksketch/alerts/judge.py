"""When an alert fires and when it resolves. Nothing here has a clock or a socket.

A judge keeps no streaks: it looks back over the last few windows. So all that must outlive a restart is what is firing,
and how far it has judged.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from msgspec.structs import replace

from ksketch.alerts.events import firing_event, resolved_event
from ksketch.alerts.job_progress import JobProgress
from ksketch.alerts.readings import OVERFLOW, Part, Reader, Reading, Readings, Verdict
from ksketch.core.options import MILLISECONDS, format_duration
from ksketch.decoding.timestamps import parse_time
from ksketch.job import Job
from ksketch.job.window import ALL_TIME, Span, Window
from ksketch.wire.alerts import Event, Standing, encode
from ksketch.wire.summary import window_field

_OTHERS = b"others"
_ALL_TIME_STEP = MILLISECONDS["m"]
"""What stands for a window in the `resolve_after` of an all-time summary."""


class Source(Protocol):
    def parts(self, summary: str, span: Span) -> Iterable[Part]: ...

    def version(self, summary: str, span: Span) -> int:
        """It differs whenever `parts` does."""


def watches(job: Job, event: Event) -> bool:
    """Whether the job file still has the alert that could resolve this event."""
    if (alert := job.alerts.get(event.alert)) is None or alert.summary != event.summary:
        return False
    return event.scope != "group" or tuple(event.group) == alert.by


def judge_silence(
    job: Job, standing: Standing, firing: list[Event], summarised: int | None, known_through: int, now: int
) -> tuple[Standing, list[Event]]:
    """It goes by the ledger and the wall clock, not by event time. So a backfill is not silence, and dead workers are.

    `summarised` is the job's count as of `known_through`, or None if it could not be read.
    """
    if summarised is not None and summarised != standing.summarised:
        # The count falls when the job is reset.
        if summarised > standing.summarised:
            standing = replace(standing, summarised=summarised, heard_at=known_through)
            return standing, [resolved_event(event, "cleared", now) for event in firing]
        standing = replace(standing, summarised=summarised)
    since = max(standing.heard_at, standing.watched_since)
    if firing or known_through - since < (job.alerts[standing.alert].silence or 0):
        return standing, []
    return standing, [firing_event(job, standing.alert, "job", since, now)]


class Judge:
    """Of one alert that has a condition."""

    def __init__(self, job: Job, standing: Standing, firing: Iterable[Event], source: Source) -> None:
        self.standing, self.alert = standing, job.alerts[standing.alert]
        self.summary_name = self.alert.summary or ""
        self._job, self._source, self._summary = job, source, job.summaries[self.summary_name]
        self.reads_drafts = self.alert.drafts or self._summary.window is None
        self._reader = Reader(self.alert, self._summary)
        self._firing = {_key_of(event): event for event in firing}
        self._looks_back = max(self.alert.windows, self.alert.windows_to_resolve)
        self._remembered: dict[Span, tuple[int, Readings]] = {}
        self._unclear_at: dict[bytes, int] = {}

    def needs_from(self, progress: JobProgress, now: int) -> int | None:
        """The start of the oldest window that `advance` will ask for, now or later. None while it cannot judge."""
        window = self._summary.window
        if self._problem(progress, now):
            return None
        if window is None:
            return ALL_TIME[0]
        newest = self._newest_closed(window, progress)
        first = next(iter(self._due(window, newest, now)), window.after(newest[0]))
        return _ending_with(window, first, self._looks_back)[0][0]

    def has_new_window(self, progress: JobProgress, now: int) -> bool:
        window = self._summary.window
        if window is None or self._problem(progress, now):
            return False
        return bool(self._due(window, self._newest_closed(window, progress), now))

    def advance(self, progress: JobProgress, now: int, with_drafts: bool) -> list[Event]:
        window, problem = self._summary.window, self._problem(progress, now)
        if problem:
            # What it misses meanwhile is the past, and must not page when the job catches up.
            self.standing = replace(self.standing, problem=problem, judged_through=None)
            return []
        self.standing = replace(self.standing, problem=None)
        if window is None:
            return list(self._judge_all_time(now)) if with_drafts else []
        events: list[Event] = []
        newest = self._newest_closed(window, progress)
        for span in self._due(window, newest, now):
            events += self._judge_window(_ending_with(window, span, self._looks_back), now)
        self.standing = replace(self.standing, judged_through=max(newest[1], self.standing.judged_through or 0))
        if with_drafts and self.alert.drafts:
            events += self._fire(_ending_with(window, window.after(newest[0]), self.alert.windows), now)
        oldest = _ending_with(window, newest, self._looks_back)[0]
        self._remembered = {span: each for span, each in self._remembered.items() if span > oldest}
        return events

    def _problem(self, progress: JobProgress, now: int) -> str | None:
        if self._summary.window is None:
            reached = now if progress.newest_event is None else progress.newest_event
        elif self.summary_name in progress.closed_through:
            reached = progress.closed_through[self.summary_name] + self._summary.grace
        else:
            return f"The workers have closed no window of {self.summary_name} yet."
        if now - reached <= self.alert.max_delay:
            return None
        return f"The job's event time is over {format_duration(self.alert.max_delay)} behind the clock: see max_delay."

    def _newest_closed(self, window: Window, progress: JobProgress) -> Span:
        return _before(window, window.covering(progress.closed_through[self.summary_name])[0])

    def _due(self, window: Window, newest: Span, now: int) -> list[Span]:
        """Oldest first. The newest window is the present, unless it closed well before the alert was first watched."""
        judged_through, recent = self.standing.judged_through, now - self.alert.max_delay - self._summary.grace
        if judged_through is not None and newest[1] <= judged_through:
            return []
        if newest[1] < min(recent, self.standing.watched_since - self._summary.grace):
            return []
        due = [newest]
        while judged_through is not None and (span := _before(window, due[-1]))[1] > max(judged_through, recent):
            due.append(span)
        return due[::-1]

    def _readings(self, span: Span) -> Readings:
        version = self._source.version(self.summary_name, span)
        if span not in self._remembered or self._remembered[span][0] != version:
            # Before the alert was watched, the job may not have been running.
            counts_if_empty = span != ALL_TIME and span[0] >= self.standing.watched_since
            parts = self._source.parts(self.summary_name, span)
            self._remembered[span] = version, self._reader.read(parts, counts_if_empty)
        return self._remembered[span][1]

    def _judge_window(self, spans: list[Span], now: int) -> Iterator[Event]:
        """The last of `spans` has just closed."""
        quiet = spans[-self.alert.windows_to_resolve :]
        for key, event in list(self._firing.items()):
            # An alert that a draft fired is not resolved by the windows before that draft.
            is_after = event.window is None or (parse_time(event.window["end"]) or 0) <= quiet[0][1]
            if key != _OTHERS and is_after and all(_is_clear(self._readings(span), key) for span in quiet):
                yield self._resolve(key, spans[-1], now)
        yield from self._fire(spans[-self.alert.windows :], now)
        if _OTHERS in self._firing and self.standing.crowded_at < quiet[0][1]:
            yield self._resolve(_OTHERS, spans[-1], now)

    def _judge_all_time(self, now: int) -> Iterator[Event]:
        quiet_since = now - self.alert.windows_to_resolve * _ALL_TIME_STEP
        for key in [key for key in self._firing if key != _OTHERS]:
            if key not in self._unclear_at or not _is_clear(self._readings(ALL_TIME), key):
                self._unclear_at[key] = now
            elif self._unclear_at[key] <= quiet_since:
                del self._unclear_at[key]
                yield self._resolve(key, ALL_TIME, now)
        yield from self._fire([ALL_TIME], now)
        if _OTHERS in self._firing and self.standing.crowded_at <= quiet_since:
            yield self._resolve(_OTHERS, ALL_TIME, now)

    def _fire(self, spans: list[Span], now: int) -> Iterator[Event]:
        """The groups in which each of these windows proves the condition."""
        history, span, name = list(map(self._readings, spans)), spans[-1], self.standing.alert
        newest = history[-1]
        keys = [key for key in newest if key not in self._firing and all(_is_proved(each, key) for each in history)]
        keys.sort(key=lambda key: (-newest[key].count, key))
        room = max(self.alert.max_groups - len(self._firing.keys() - {_OTHERS}), 0)
        if len(keys) > room and _OTHERS in self._firing:
            # Or else a storm would page for all of its groups after all, as each freed its place.
            room = 0
        since = now if span == ALL_TIME else spans[0][0]
        for key in keys[:room]:
            facts = {"group": newest[key].group, **_facts(newest[key], span)}
            self._firing[key] = firing_event(
                self._job, name, "overflow" if key == OVERFLOW else "group", since, now, **facts
            )
            yield self._firing[key]
        if others := len(keys[room:]):
            crowded_at = now if span == ALL_TIME else span[1]
            self.standing = replace(self.standing, crowded_at=max(crowded_at, self.standing.crowded_at))
            if _OTHERS not in self._firing:
                facts = {"window": window_field(span), "count": others}
                self._firing[_OTHERS] = firing_event(self._job, name, "others", since, now, **facts)
                yield self._firing[_OTHERS]

    def _resolve(self, key: bytes, span: Span, now: int) -> Event:
        event, reading = self._firing.pop(key), self._readings(span).get(key)
        if key == _OTHERS:
            return resolved_event(event, "cleared", now, window=window_field(span))
        if reading is None or not reading.count:
            return resolved_event(event, "no_data", now, window=window_field(span), count=0)
        return resolved_event(event, "cleared", now, **_facts(reading, span))


def _key_of(event: Event) -> bytes:
    return {"overflow": OVERFLOW, "others": _OTHERS}.get(event.scope) or encode(event.group)


def _facts(reading: Reading, span: Span) -> dict[str, Any]:
    return {"window": window_field(span), "count": reading.count, "figures": reading.figures}


def _is_proved(readings: Readings, key: bytes) -> bool:
    return key in readings and readings[key].verdict is Verdict.PROVED


def _is_clear(readings: Readings, key: bytes) -> bool:
    return key not in readings or readings[key].verdict is Verdict.CLEAR


def _before(window: Window, span: Span) -> Span:
    return window.covering(span[0] - 1)[-1]


def _ending_with(window: Window, last: Span, count: int) -> list[Span]:
    spans = [last]
    while len(spans) < count:
        spans.append(_before(window, spans[-1]))
    return spans[::-1]
