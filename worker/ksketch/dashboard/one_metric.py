"""One metric's figures of one group, as a sort needs them of every group.

They are the very figures that `add_up` gives, but only that metric is decoded, and no roll-up or record is made.
"""

from collections.abc import Callable
from datetime import datetime
from functools import cache, lru_cache
from typing import Any

import msgspec

from ksketch.core.values import epoch_milliseconds
from ksketch.dashboard.figures import COUNT, Figure, Figures, figures_of_entry
from ksketch.dashboard.points import Point
from ksketch.job.window import ALL_TIME
from ksketch.metrics import Metric
from ksketch.subscriber.records import MetricCounts, decoder
from ksketch.subscriber.rollup import sum_of_windows


class _Window(msgspec.Struct, gc=False):
    start: str


@lru_cache(maxsize=1024)
def _time_of(text: str) -> int:
    return epoch_milliseconds(datetime.fromisoformat(text))


@cache
def _decoder_for(label: str) -> Callable[[bytes], Any]:
    """Its records have the metric as `metrics.wanted`. It gives None for one that lacks it."""
    try:
        metrics = msgspec.defstruct("Metrics", [("wanted", MetricCounts)], rename={"wanted": label}, gc=False)
    except ValueError:
        # msgspec allows no quote, backslash or control character in a field's name.
        return lambda _: None
    fields = [("window", _Window | None), ("count", int), ("final", bool), ("metrics", metrics)]
    return decoder(msgspec.defstruct("Record", fields, gc=False))


def figures_of_one_metric(summary: str, label: str, metric: Metric, point: Point) -> Figures | None:
    """None unless each window has one record with a sketch of the metric. Then `add_up` must do it."""
    if not point.whole or (point.parts == 1 and point.live):
        return None
    windows: dict[int, MetricCounts] = {}
    events = count = missing = invalid = 0
    final = not point.live
    for record in map(_decoder_for(label), point.whole):
        if record is None:
            return None
        part, start = record.metrics.wanted, _time_of(record.window.start) if record.window else ALL_TIME[0]
        if part.sketch_bytes is None or part.type != metric.type or start in windows:
            return None
        windows[start] = part
        events += record.count
        final &= record.final
        count += part.count
        missing += part.missing - part.uncovered
        invalid += part.invalid
    for drafted in point.live:
        events += max(0, drafted.count - drafted.whole_count)
    entry = metric.entry(sum_of_windows(summary, label, windows), events, count, missing, invalid)
    return Figures({COUNT: Figure(events)} | figures_of_entry(label, metric, entry), final)
