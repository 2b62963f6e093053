"""Gives a view its selections, and the time before to compare them with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ksketch.core.values import iso_time
from ksketch.dashboard.archive import Archive
from ksketch.dashboard.points import Json
from ksketch.dashboard.selection import Asked, Selection
from ksketch.dashboard.store import Store
from ksketch.explanation import ranges_to_compare
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.subscriber.query import find_summary

T = TypeVar("T")
Select = Callable[[Asked], Selection]


@dataclass
class Comparison:
    during: Selection
    before: Selection
    spans: tuple[Span, Span]
    """Of `during` and `before`, which have the same number of windows."""

    def as_json(self) -> Json:
        return {"during": span_as_json(self.spans[0]), "before": span_as_json(self.spans[1])}


class Source:
    def __init__(self, job: Job, store: Store, archive: Archive | None = None) -> None:
        self.job, self._store, self._archive = job, store, archive

    def answer(self, asked: Asked, question: Callable[[Select], T]) -> T:
        """`question` may be asked again, and no other view is answered meanwhile. So it should only gather records."""
        job, store, archive = self.job, self._store, self._archive
        if find_summary(job, asked.summary).window is None or archive is None:
            return question(lambda each: Selection(job, store, None, None, each))
        return archive.answer(lambda catalog: question(lambda each: Selection(job, store, archive, catalog, each)))

    def loaded(self, asked: Asked) -> Selection:
        return self.answer(asked, lambda select: select(asked).load())

    def compare(self, select: Select, asked: Asked, whole: Selection) -> Comparison | None:
        """The range's closed windows, and as many before them. None unless all of those are known.

        A window that is open, or a time before that is short of windows, would make every count seem to change.
        """
        window, span, open_from = self.job.summaries[asked.summary].window, whole.span, whole.open_from
        if window is None or span is None or window.size % window.hop:
            return None
        start, end = span[0], span[1] if open_from is None else open_from
        if not whole.first_start < start < end:
            return None
        earlier, later = ranges_to_compare(window, start, end)
        if earlier[0] < whole.first_start:
            return None
        during, before = select(asked.during(later)), select(asked.during(earlier))
        return Comparison(during, before, (later, earlier)) if during.is_whole and before.is_whole else None


def span_as_json(span: Span | None) -> Json | None:
    return {"start": iso_time(span[0]), "end": iso_time(span[1])} if span else None
