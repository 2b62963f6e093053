"""Windows, and the panes they are made of. Times are epoch milliseconds.

Windows are worked out on a local time line. There they start at zero whatever their offset, every day has 24 hours,
and every month is as long as any other.
"""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, PlainSerializer, PlainValidator, WithJsonSchema, model_validator

from ksketch.core.options import DAY, MONTH, Months, Options, Zone, format_duration, parse_duration
from ksketch.core.spans import Span as Span
from ksketch.core.values import epoch_milliseconds

ALL_TIME: Span = (0, 0)
_MAX_OVERLAP = 1440
_MOST_MONTHS = 1200
_SHORTEST_MONTH = 28 * DAY
_EDGES_REMEMBERED = 4096


def _parse_length(value: object) -> int:
    """A duration, or calendar months."""
    text = str(value).strip()
    if calendar := re.fullmatch(r"([0-9]{1,9})\s*(?:(mo|months?)|y|years?)", text):
        months = int(calendar[1]) * (1 if calendar[2] else 12)
        if months > _MOST_MONTHS:
            raise ValueError("a duration can be at most 100 years")
        return Months(months * MONTH)
    if re.search(r"[0-9]\s*(?:M\b|mo|y)", text):
        raise ValueError("write a number and a unit: 1m for a minute, and 1mo or 1y for whole calendar months or years")
    return parse_duration(text)


def _parse_offset(value: object) -> int:
    text = str(value).strip()
    length = _parse_length(text.removeprefix("-"))
    return type(length)(-length) if text.startswith("-") else length


def _not_zero(length: int) -> int:
    if not length:
        raise ValueError("must be at least 1ms")
    return length


_AS_TEXT = PlainSerializer(format_duration), WithJsonSchema({"type": "string"})
Length = Annotated[int, PlainValidator(_parse_length), AfterValidator(_not_zero), *_AS_TEXT]
Offset = Annotated[int, PlainValidator(_parse_offset), *_AS_TEXT]


class Window(Options):
    """Windows of `size` that start `offset` after each multiple of `every`.

    A record is sketched once, into its pane: the longest stretch that no window's edge cuts.
    Lengths are those of the local time line. To find a real edge, use a method and not arithmetic.
    """

    size: Length
    every: Length | None = None
    offset: Offset = 0
    zone: Zone | None = None
    empty: bool = False

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if isinstance(self.hop, Months) != self.in_months:
            raise ValueError("months differ in length, so give both 'size' and 'every' in months, or neither")
        if self.hop > self.size:
            raise ValueError("'every' is longer than 'size', so some records would be in no window. Swap them")
        if self.overlap > _MAX_OVERLAP:
            raise ValueError(f"a record would be in over {_MAX_OVERLAP} windows. Use a longer 'every'")
        if isinstance(self.offset, Months) and not self.in_months:
            raise ValueError("'offset' can be in months only if 'size' is. Give it in days")
        if self.in_months and not isinstance(self.offset, Months) and abs(self.offset) >= _SHORTEST_MONTH:
            raise ValueError("'offset' must be whole months, or shorter than 28d so that every month has that day")
        if abs(self.offset) >= self.hop:
            raise ValueError(f"a window starts every {format_duration(self.hop)}, so 'offset' must be shorter")
        if self.zone and not self.is_local and not self._meets_midnight(self.zone):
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
    def in_months(self) -> bool:
        return isinstance(self.size, Months)

    @property
    def is_local(self) -> bool:
        """Whether the windows are made of a zone's days. For shorter ones the zone only places the folded days."""
        return self.zone is not None and (self.in_months or self.pane_size % DAY == 0)

    @property
    def is_plain(self) -> bool:
        """Whether each pane starts at a multiple of `pane_size`."""
        return not (self.offset or self.in_months or self.is_local)

    def folded(self, size: int) -> "Window":
        """The shortest tumbling window of at least this size that is made of whole panes."""
        size = -(-size // self.pane_size) * self.pane_size
        if self.in_months:
            return Window.model_construct(size=Months(size), offset=self.offset, zone=self.zone)
        zone = None if size % DAY else self.zone
        from_midnight = zone is not None and not self.is_local
        return Window.model_construct(size=size, offset=0 if from_midnight else self.offset % self.pane_size, zone=zone)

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
        return list(map(self.numbered, self.numbers_covering(moment)))

    def numbers_covering(self, moment: int) -> range:
        """As `covering`, for `numbered`. Windows are numbered in order."""
        local, hop = self._to_local(moment), self.hop
        return range((local - self.size) // hop + 1, local // hop + 1)

    def numbered(self, number: int) -> Span:
        return self._starting(number * self.hop)

    def after(self, moment: int) -> Span:
        """The first window that starts later than a moment."""
        return self._starting((self._to_local(moment) // self.hop + 1) * self.hop)

    def in_step(self, start: int, other: int) -> bool:
        """Whether `start` is a whole number of sizes from the last window that starts by `other`."""
        return (self._to_local(start) - self._to_local(other) // self.hop * self.hop) % self.size == 0

    def back_from(self, edge: int, length: int) -> int:
        """A length before a pane's edge, counting a day or a month as one whatever its hours."""
        return self._from_local(self._to_local(edge) - length // self._unit * self._unit)

    def edges(self, span: Span, step: int) -> list[int]:
        """Edges of panes, `step` apart, that enclose a span. `step` is a multiple of `pane_size`."""
        first, last = self._to_local(span[0]) // step * step, self._to_local(span[1] - 1) + step
        return [self._from_local(local) for local in range(first, last + 1, step)]

    def _starting(self, local: int) -> Span:
        return self._from_local(local), self._from_local(local + self.size)

    @property
    def _unit(self) -> int:
        """The local time line has only multiples of this."""
        return MONTH if self.in_months else DAY if self.is_local else 1

    def _to_local(self, moment: int) -> int:
        """Of the start of the moment's unit."""
        if (unit := self._unit) == 1:
            return moment - self.offset
        local = (moment - self.offset) // unit * unit
        while moment < self._from_local(local):
            local -= unit
        while moment >= self._from_local(local + unit):
            local += unit
        return local

    def _from_local(self, local: int) -> int:
        if not self.in_months:
            return _by_the_clock(0, local + self.offset, self.zone) if self.is_local else local + self.offset
        if isinstance(self.offset, Months):
            return _by_the_clock((local + self.offset) // MONTH, 0, self.zone)
        return _by_the_clock(local // MONTH, self.offset, self.zone)

    def _meets_midnight(self, zone: str) -> bool:
        """In winter and in summer, by the zone's rules of a fixed year, so that a job file never stops being valid."""
        midnights = [epoch_milliseconds(datetime(2025, month, 1, tzinfo=ZoneInfo(zone))) for month in (1, 7)]
        return DAY % self.pane_size == 0 and all((each - self.offset) % self.pane_size == 0 for each in midnights)


@lru_cache(_EDGES_REMEMBERED)
def _by_the_clock(months: int, milliseconds: int, zone: str | None) -> int:
    """When a zone's clocks show a time that is so long after the start of 1970. Of two such moments, the first."""
    shown = datetime(1970 + months // 12, 1 + months % 12, 1) + timedelta(milliseconds=milliseconds)
    return epoch_milliseconds(shown.replace(tzinfo=ZoneInfo(zone) if zone else UTC))


def size_alone(value: Any) -> Any:
    """Lets `window: 1m` stand for `window: {size: 1m}`."""
    return value if isinstance(value, dict | Window | None) else {"size": format_duration(_parse_length(value))}
