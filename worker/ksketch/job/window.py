"""Windows, and the panes they are made of. Times are epoch milliseconds."""

import math
from datetime import date, datetime, time
from itertools import pairwise
from typing import Any, Self
from zoneinfo import ZoneInfo

from pydantic import model_validator

from ksketch.core.options import DAY, Options, Period, Zone, parse_duration
from ksketch.core.spans import Span as Span

ALL_TIME: Span = (0, 0)
_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_MAX_OVERLAP = 1440


class Window(Options):
    """Windows of `size` that start at each multiple of `every`.

    A record is sketched once, into its pane: the longest stretch that no window's edge cuts.
    """

    size: Period
    every: Period | None = None
    zone: Zone | None = None
    empty: bool = False

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.hop > self.size:
            raise ValueError("'every' is longer than 'size', so some records would be in no window. Swap them")
        if self.overlap > _MAX_OVERLAP:
            raise ValueError(f"a record would be in over {_MAX_OVERLAP} windows. Use a longer 'every'")
        if self.zone and not self.is_local and not _meets_midnight(self.pane_size, self.zone):
            raise ValueError(
                "with 'zone', 'size' and 'every' must be whole days, such as 1d, or so short that a window "
                "starts at each midnight there, such as 1m or 15m"
            )
        return self

    @property
    def hop(self) -> int:
        return self.every or self.size

    @property
    def pane_size(self) -> int:
        return math.gcd(self.size, self.hop)

    @property
    def is_local(self) -> bool:
        """Whether the windows are made of a zone's days. For shorter ones the zone only places the folded days."""
        return self.zone is not None and self.pane_size % DAY == 0

    def folded(self, size: int) -> "Window":
        """The shortest plain window of at least this size that is made of whole panes."""
        size = -(-size // self.pane_size) * self.pane_size
        return Window.model_construct(size=size, zone=None if size % DAY else self.zone)

    @property
    def overlap(self) -> int:
        """The most windows that one record is in."""
        return -(-self.size // self.hop)

    def pane(self, moment: int) -> Span:
        start = self._to_local(moment) // self.pane_size * self.pane_size
        return self._from_local(start), self._from_local(start + self.pane_size)

    def panes(self, span: Span) -> list[Span]:
        """Of a window, oldest first."""
        first = self._to_local(span[0])
        edges = [self._from_local(local) for local in range(first, first + self.size + 1, self.pane_size)]
        return list(pairwise(edges))

    def covering(self, moment: int) -> list[Span]:
        """The windows that hold a moment, oldest first."""
        local = self._to_local(moment)
        first = ((local - self.size) // self.hop + 1) * self.hop
        return [self._starting(start) for start in range(first, local + 1, self.hop)]

    def after(self, moment: int) -> Span:
        """The first window that starts later than a moment."""
        return self._starting((self._to_local(moment) // self.hop + 1) * self.hop)

    def in_step(self, start: int, other: int) -> bool:
        """Whether two windows' starts are a whole number of sizes apart."""
        return (self._to_local(start) - self._to_local(other)) % self.size == 0

    def _starting(self, local: int) -> Span:
        return self._from_local(local), self._from_local(local + self.size)

    def _to_local(self, moment: int) -> int:
        """Onto a time line where every day has 24 hours. With a zone, to the start of the moment's day."""
        if self.zone is None or not self.is_local:
            return moment
        day = datetime.fromtimestamp(moment // 1000, ZoneInfo(self.zone)).date()
        local = (day.toordinal() - _EPOCH_ORDINAL) * DAY
        # Where clocks go back across midnight, the repeated time stays in the new day.
        return local + DAY if moment >= self._from_local(local + DAY) else local

    def _from_local(self, local: int) -> int:
        if self.zone is None or not self.is_local:
            return local
        midnight = datetime.combine(date.fromordinal(_EPOCH_ORDINAL + local // DAY), time(), ZoneInfo(self.zone))
        return int(midnight.timestamp()) * 1000


def _meets_midnight(pane_size: int, zone: str) -> bool:
    """In winter and in summer, by the zone's rules of a fixed year, so that a job file never stops being valid."""
    midnights = [datetime(2025, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7)]
    return DAY % pane_size == 0 and all(int(each.timestamp()) * 1000 % pane_size == 0 for each in midnights)


def size_alone(value: Any) -> Any:
    """Lets `window: 1m` stand for `window: {size: 1m}`."""
    return value if isinstance(value, dict | Window | None) else {"size": f"{parse_duration(value)}ms"}
