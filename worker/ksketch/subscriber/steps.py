"""Cuts a range into the steps of a time series."""

from ksketch.core.options import DAY, Months, format_duration
from ksketch.errors import UsageError
from ksketch.job.output import FOREVER
from ksketch.job.window import Span, Window
from ksketch.wire.state import NEVER


class Steps:
    """Steps lie where windows of their size would: they follow the summary's offset, and whole days its zone."""

    def __init__(self, window: Window | None, every: int, start: int | None, end: int | None) -> None:
        if window is None:
            raise UsageError("This summary is for all time, so it has no time series. Remove --every.")
        self._steps = _steps_of(window, every)
        if not self.fit(window):
            size = format_duration(window.size)
            example = format_duration(type(window.size)(2 * window.size))
            raise UsageError(f"--every must be a whole number of the summary's windows, such as {size} or {example}.")
        joined = window.folded(window.size)
        self.an_edge = joined.pane(0)[0]
        self.start = None if start is None else joined.after(start - 1)[0]
        """Of the first window that is taken. Of hopping ones, only those that fill the steps are."""
        self._range = (NEVER if self.start is None else self.start, FOREVER if end is None else joined.pane(end)[0])

    def fit(self, window: Window) -> bool:
        """Whether a step is as long as a whole number of these windows."""
        if self._steps.in_months and not window.in_months:
            return DAY % window.size == 0
        return self._steps.in_months == window.in_months and self._steps.size % window.size == 0

    def holding(self, span: Span) -> Span | None:
        """The step of a window, cut to the range. None if no one step holds it."""
        start, end = self._steps.pane(span[0])
        start, end = max(start, self._range[0]), min(end, self._range[1])
        return (start, end) if start <= span[0] and span[1] <= end else None


def _steps_of(window: Window, every: int) -> Window:
    like = window.folded(DAY if isinstance(every, Months) else every)
    return Window.model_construct(size=every, offset=like.offset, zone=like.zone)
