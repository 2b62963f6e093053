# cython: boundscheck=False, wraparound=False, cdivision=True
"""Reads most times with no Python object, in any spelling, pattern or zone.

Events that come together have nearly the same time. So the general parser reads a spelling once for each minute, and
the seconds are added here.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.fast_time import common_time
from cython.cimports.ksketch.decoding.json_numbers import is_digit
from cython.cimports.ksketch.decoding.row import Value, spelt_number
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT
from cython.cimports.streamsketch.core.native import load64, load_double
from cython.cimports.streamsketch.core.short_bytes import equal_bytes, move_bytes, table_hash

from ksketch.decoding import timestamps

if TYPE_CHECKING:  # The compiler has these from time_reader.pxd.
    from cython.cimports.ksketch.decoding.time_reader import LONGEST_TIME, MINUTES, SEEN_ONCE, UNREAD, Minute

LATEST = cython.declare(int64_t, timestamps.LATEST)
# A time that takes its year or its date from the Kafka record is read differently near each of these.
_IN_2001, _IN_2033 = 10**12, 2 * 10**12


@cython.final
@cython.cclass
class TimeReader:
    if TYPE_CHECKING:
        minutes: cython.pointer[Minute]

    def __init__(self, format: str, zone: Any) -> None:
        """Takes them as `parse_time` does."""
        self.parse = partial(timestamps.parse_time, format=format, zone=zone)
        self.is_auto, self.reads_numbers = format == "auto", "%" not in format
        self.multiplier, self.divisor = timestamps.UNITS.get(format, 0).as_integer_ratio()

    @cython.cfunc
    @cython.exceptval(-3, check=False)
    def read(self, value: cython.pointer[Value]) -> int64_t:
        """Epoch milliseconds, or -1 to leave it to the general parser."""
        moment: int64_t = common_time(cython.address(value.item)) if self.is_auto else UNREAD
        spelt = cython.declare(Value)
        if moment < 0:
            if value.item.kind != ITEM_TEXT:
                moment = self.from_number(value)
            elif self.reads_numbers and spelt_number(value, cython.address(spelt)):
                moment = self.from_number(cython.address(spelt))
            else:
                moment = self.from_text(value.item.data, value.item.size)
        return moment if 0 <= moment < LATEST else UNREAD

    @cython.cfunc
    @cython.exceptval(check=False)
    def from_number(self, value: cython.pointer[Value]) -> int64_t:
        if self.is_auto:
            return common_time(cython.address(value.item))
        if value.item.kind == ITEM_INTEGER and self.multiplier:
            count: int64_t = load64(value.item.data)
            fits: cython.bint = count >= 0 and (self.multiplier == 1 or count < cython.cast(int64_t, 1e11))
            return count * self.multiplier // self.divisor if fits else UNREAD
        if value.item.kind != ITEM_FLOAT or self.divisor != 1 or self.multiplier not in (1, 1000):
            return UNREAD
        number: cython.double = load_double(value.item.data)
        if not 0 < number * self.multiplier < 1e14:
            return UNREAD
        # The number stands for its shortest decimal, so 1.001 s is not just under 1,001 ms.
        nearest: int64_t = cython.cast(int64_t, number * self.multiplier + 0.5)
        return nearest - (nearest / cython.cast(cython.double, self.multiplier) > number)

    @cython.cfunc
    @cython.exceptval(-3, check=False)
    def from_text(self, text: Text, size: cython.Py_ssize_t) -> int64_t:
        if not 0 < size <= LONGEST_TIME:
            return UNREAD
        zeroed = cython.declare(cython.uchar[LONGEST_TIME])
        move_bytes(zeroed, text, size)
        seconds: cython.Py_ssize_t = find_seconds(text, size)
        end: cython.Py_ssize_t = seconds
        within: cython.int = 0
        if seconds:
            within = (text[seconds] - ord("0")) * 10_000 + (text[seconds + 1] - ord("0")) * 1000
            zeroed[seconds] = zeroed[seconds + 1] = ord("0")
            end = seconds + 2
            if end < size and text[end] in b".,":
                place: cython.int = 100
                end += 1
                while end < size and is_digit(text[end]):
                    within += place * (text[end] - ord("0"))
                    zeroed[end] = ord("0")
                    end, place = end + 1, 10 if place == 100 else 1 if place == 10 else 0
        minute: cython.pointer[Minute] = self.minutes + table_hash(zeroed, size, 0) % MINUTES
        if minute.size != size or not equal_bytes(minute.text, zeroed, size):
            # Learning takes two readings, which a time that never comes again would not repay.
            minute.size, minute.start = size, SEEN_ONCE
            memcpy(minute.text, zeroed, size)
        elif minute.start == SEEN_ONCE:
            minute.start = self.learn(minute, seconds, end)
        return minute.start + within if minute.start >= 0 and within < 60_000 else UNREAD

    @cython.cfunc
    @cython.exceptval(-3, check=False)
    def learn(self, minute: cython.pointer[Minute], seconds: cython.Py_ssize_t, end: cython.Py_ssize_t) -> int64_t:
        """The minute's start, if the parser finds its last moment as far from that as `from_text` would."""
        first = last = minute.text[: minute.size]
        length = 0
        if seconds:
            last = first[:seconds] + b"59" + first[seconds + 2 : end].replace(b"0", b"9") + first[end:]
            length = 59_000 + int((b"9" * (end - seconds - 3) + b"000")[:3])
        start = self.parse(first.decode(errors="replace"), near=_IN_2001)
        if start is None or start < 0 or self.parse(last.decode(errors="replace"), near=_IN_2033) != start + length:
            return UNREAD
        return start


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def find_seconds(text: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
    """Where SS is in the last :MM:SS that no digit follows, or 0."""
    at: cython.Py_ssize_t
    for at in range(size - 2, 3, -1):
        if text[at - 1] == ord(":") and text[at - 4] == ord(":") and is_digit(text[at]) and is_digit(text[at + 1]):  # noqa: SIM102
            if at + 2 == size or not is_digit(text[at + 2]):
                return at
    return 0
