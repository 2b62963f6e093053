"""Turns a range as it was asked into two runs of whole windows."""

from ksketch.core.options import format_duration
from ksketch.errors import UsageError
from ksketch.job.window import Span, Window


def ranges_to_compare(window: Window | None, start: int, end: int, against: int | None = None) -> tuple[Span, Span]:
    """The time before, and the range. Times are epoch milliseconds.

    The range is widened to whole windows, so that no part of an incident counts as the time before. That is as long,
    and lies just before it, or `against` earlier. Hopping windows make a run that ends with the range.
    """
    if window is None:
        raise UsageError("This summary is for all time, so it has no time before. Choose one that has a window.")
    if start >= end:
        raise UsageError("The range ends before it starts. Swap --from and --to.")
    last = window.covering(end - 1)[0]
    if window.size % window.hop:
        if start < last[0]:
            raise UsageError(
                "This summary's size is no multiple of its hop, so its windows cannot be joined. Give a range "
                "that lies within one window, or add a summary with a plain window."
            )
        first = last[0]
    else:
        first = next(each for each, _ in window.covering(start) if window.in_step(each, last[0]))
    # Days and months differ in length, so they are counted.
    windows = round((last[1] - first) / window.size)
    while window.in_months and (reached := window.back_from(last[1], windows * window.size)) != first:
        windows += 1 if reached > first else -1
    length = windows * window.size
    if against is not None and against < length:
        raise UsageError(f"--against must be at least {format_duration(length)}, the length of the range in windows.")
    shift = -(-(against or length) // window.hop) * window.hop
    return (window.back_from(first, shift), window.back_from(last[1], shift)), (first, last[1])
