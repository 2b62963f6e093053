# cython: cdivision=True
"""The commonest timestamps, read with no Python object. timestamps.py reads all others, and must agree on these."""

import cython
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT, ItemRef


@cython.cfunc
@cython.exceptval(check=False)
def common_time(item: ItemRef) -> int64_t:
    """Epoch milliseconds, or a negative number to leave it to the general parser."""
    whole: int64_t = 0
    seconds: cython.double = 0
    if item.kind == ITEM_INTEGER:
        memcpy(cython.address(whole), item.data, 8)
        # Numbers of 8, 14 and 17 digits that start with 19 or 20 may spell dates.
        if whole < cython.cast(int64_t, 1e11):
            return whole * 1000 if whole >= 21_000_000 or 0 <= whole < 19_000_000 else -1
        if whole < cython.cast(int64_t, 1.9e13):
            return whole
        if whole >= cython.cast(int64_t, 1e17):
            return whole // 1_000_000
        return whole // 1000 if cython.cast(int64_t, 1e14) <= whole < cython.cast(int64_t, 1.9e16) else -1
    if item.kind == ITEM_FLOAT:
        memcpy(cython.address(seconds), item.data, 8)
        if 1e11 <= seconds < 1e13:
            return cython.cast(int64_t, seconds)  # They are milliseconds.
        return cython.cast(int64_t, seconds * 1000 + 0.001) if 2.1e7 <= seconds < 1e11 or 0 <= seconds < 1.9e7 else -1
    return iso_time(item.data, item.size) if item.kind == ITEM_TEXT else -1


@cython.cfunc
@cython.exceptval(check=False)
def iso_time(text: cython.p_const_uchar, size: cython.Py_ssize_t) -> int64_t:
    """2026-01-05T10:00:00, with or without a fraction, then Z or an offset such as +01:00."""
    if size < 20 or text[4] != ord("-") or text[7] != ord("-") or text[10] not in b"T ":
        return -1
    day: int64_t = epoch_day(digits(text, 4), digits(text + 5, 2), digits(text + 8, 2))
    minute: int64_t = clock_minutes(text + 11)
    second: int64_t = digits(text + 17, 2)
    if day < 0 or minute < 0 or text[16] != ord(":") or not 0 <= second < 60:
        return -1
    moment: int64_t = ((day * 1440 + minute) * 60 + second) * 1000
    at: cython.Py_ssize_t = 19
    if text[at] == ord("."):
        place: cython.int = 100
        at += 1
        while at < size and digits(text + at, 1) >= 0:
            moment += place * digits(text + at, 1)
            place //= 10
            at += 1
        if at == 20:
            return -1
    if size - at == 1 and text[at] == ord("Z"):
        return moment
    if size - at != 6 or text[at] not in b"+-" or clock_minutes(text + at + 1) < 0:
        return -1
    return moment + clock_minutes(text + at + 1) * (60_000 if text[at] == ord("-") else -60_000)


@cython.cfunc
@cython.exceptval(check=False)
def epoch_day(year: cython.int, month: cython.int, day: cython.int) -> int64_t:
    """Days since 1970, or -1. Before 2100, every fourth year is a leap year."""
    if not (1970 <= year < 2100 and 1 <= month <= 12):
        return -1
    first: cython.int = days_before(month, year % 4 == 0)
    if not 1 <= day <= days_before(month + 1, year % 4 == 0) - first:
        return -1
    return (year - 1970) * 365 + (year - 1969) // 4 + first + day - 1


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def days_before(month: cython.int, leap: cython.bint) -> cython.int:
    # As if February had 30 days, and then corrected.
    return (367 * month - 362) // 12 - (0 if month <= 2 else 1 if leap else 2)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def clock_minutes(text: cython.p_const_uchar) -> cython.int:
    """The minutes in HH:MM, or -1."""
    hour: cython.int = digits(text, 2)
    minute: cython.int = digits(text + 3, 2)
    return hour * 60 + minute if 0 <= hour < 24 and text[2] == ord(":") and 0 <= minute < 60 else -1


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def digits(text: cython.p_const_uchar, count: cython.int) -> cython.int:
    number: cython.int = 0
    index: cython.int
    for index in range(count):
        if not ord("0") <= text[index] <= ord("9"):
            return -1
        number = number * 10 + text[index] - ord("0")
    return number
